"""The verbs that turn a chain into a result table."""
