"""How measurements scatter about what a model computes."""
