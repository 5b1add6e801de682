"""What is told of a fit itself, as opposed to its chain."""
