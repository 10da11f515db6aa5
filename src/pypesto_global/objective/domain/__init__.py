"""Where a search may go: bounds and constraints."""
