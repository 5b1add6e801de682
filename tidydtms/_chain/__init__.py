"""Transition probabilities on an age grid, from a fit or from a table."""
