"""`structure-modal`."""
