"""Figures of result tables. Importing its modules needs matplotlib."""
