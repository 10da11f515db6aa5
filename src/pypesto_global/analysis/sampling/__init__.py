"""Posteriors: nutpie draws them, from a density that the kernel computes."""
