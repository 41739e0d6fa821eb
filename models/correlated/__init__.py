"""Cross-correlated Gaussian fields in one Karhunen-Loève expansion (Hoppe 2025, sections 2.1.2 and 2.4.3)."""
