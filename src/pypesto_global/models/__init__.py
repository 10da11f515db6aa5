"""From a checked problem to a pyPESTO problem on AMICI."""
