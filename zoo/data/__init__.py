"""The observation table, its readers and units."""
