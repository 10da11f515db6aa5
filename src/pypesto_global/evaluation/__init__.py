"""The cost as a search sees it: box, budget, constraints and the AMICI fast path."""
