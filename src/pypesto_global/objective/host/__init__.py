"""The objective that users get: pyPESTO's, on AMICI."""
