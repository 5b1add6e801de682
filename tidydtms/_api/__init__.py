"""The public classes and functions. They document and route; the work is done elsewhere."""
