"""The pyPESTO optimizers."""
