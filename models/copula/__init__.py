"""Bounded, intercorrelated random fields under a Gaussian copula (Rappel, Girolami and Beex)."""
