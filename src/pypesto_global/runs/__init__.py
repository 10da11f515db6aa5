"""`fit` and the result folder."""
