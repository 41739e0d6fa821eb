"""A run in memory and on disk: summaries, diagnostics, the folder, the report."""
