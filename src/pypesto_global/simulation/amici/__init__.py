"""AMICI's model: its derivation, its build and its simulations."""
