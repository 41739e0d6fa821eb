"""The studies that `zoo experiment` runs by name."""
