"""Several searches at once: cooperation rules, the hub and its transports."""
