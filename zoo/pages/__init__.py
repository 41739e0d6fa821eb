"""Offline HTML pages with their figures, for runs, comparisons and studies."""
