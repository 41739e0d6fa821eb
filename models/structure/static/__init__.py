"""`structure-static`."""
