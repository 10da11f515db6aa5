"""From simulations to residuals and their Jacobian."""
