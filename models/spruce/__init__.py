"""A spruce log: from its morphology to the distribution of its stiffness."""
