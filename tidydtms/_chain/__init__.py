"""Transition probabilities on an age grid: their form, how a fit gives them, and how they vary."""
