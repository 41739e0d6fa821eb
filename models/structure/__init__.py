"""Any structure: a block, a cylinder or a user's own mesh."""
