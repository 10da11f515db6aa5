"""Any objective as a search sees it: box, budget, constraints, counts and batches."""
