"""The public classes and functions. They hold the documentation, and pass the work on."""
