"""Dates in place of ages: how they are spelt, the ages that they give, and which are doubtful."""
