"""Chains made from chains: scaled, calibrated to a life table, or side by side."""
