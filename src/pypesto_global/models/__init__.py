"""From a checked problem to a compiled one, and its cache."""
