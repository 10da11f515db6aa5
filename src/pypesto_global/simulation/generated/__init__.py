"""Our own simulator: from a model's equations to compiled C."""
