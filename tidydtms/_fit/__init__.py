"""The `Fit`, and the way from a frame to it."""
