"""`structure-modal` with `vary = damage`: where a structure lost stiffness between two states."""
