"""Reading panels, and saving and loading results."""
