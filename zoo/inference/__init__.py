"""One algorithm a file. Each has `Options`, and `fit(density, options, start) -> Fit`."""
