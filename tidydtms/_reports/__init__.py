"""Reports on a fit or on the panel itself, which need no chain: coefficients, checks and
prevalence.
"""
