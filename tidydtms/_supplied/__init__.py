"""Chains from users' tables of probabilities or rates, and from life tables."""
