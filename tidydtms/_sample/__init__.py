"""From pairs to the cells and clusters that a fit reads."""
