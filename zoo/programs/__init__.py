"""A user's own Pyro program, as an ordinary model with a card."""
