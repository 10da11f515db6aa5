"""From a model's equations to C and index tables."""
