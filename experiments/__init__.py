"""The studies and benchmarks that ship with the zoo."""
