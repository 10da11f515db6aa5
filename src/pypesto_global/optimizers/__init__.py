"""The five pyPESTO optimizers."""
