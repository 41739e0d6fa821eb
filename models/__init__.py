"""The models that ship with the zoo, one folder a family."""
