"""Outcomes of a chain as arrays, computed by recursions over age for a batch of chains at once."""
