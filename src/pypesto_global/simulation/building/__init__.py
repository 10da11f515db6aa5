"""Compilers, the cache and its locks. Nothing here knows AMICI."""
