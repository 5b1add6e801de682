"""Array recursions over age, each written once over a leading batch axis."""
