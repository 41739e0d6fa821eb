"""The Gaussian copula of several bounded properties: marginals, and the structured algebra of their scores."""
