"""Worker processes, and batches of evaluations on them."""
