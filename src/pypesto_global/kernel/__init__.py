"""The hand-written C, and its binding."""
