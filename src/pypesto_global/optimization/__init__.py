"""The methods, their driver, islands, and the pyPESTO classes."""
