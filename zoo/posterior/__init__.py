"""A Pyro program as a density on one flat vector, and the tools that algorithms share."""
