"""Estimators of the transition probabilities, for one group's cells."""
