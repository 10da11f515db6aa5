"""A model's equations as a graph."""
