"""From outputs to a value, as pyPESTO and as a search see it."""
