"""Poles from the power spectra of responses to an unmeasured random force."""
