"""A file per command, the result folder and the report."""
