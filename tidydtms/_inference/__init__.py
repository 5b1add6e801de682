"""Sampling error: the sandwich, the delta method and replicates."""
