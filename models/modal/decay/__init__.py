"""Poles from spectra whose phase is known: free decays, frequency responses and shaker records."""
