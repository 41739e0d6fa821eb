"""Figures, offline pages and the terminal summary of finished runs, comparisons and studies."""
