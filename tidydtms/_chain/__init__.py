"""Transition probabilities on a grid of ages: how a fit gives them, and how errors follow them."""
