"""From a point to its local optimum."""
