"""Generates and builds an integrator for one model, from the equations that AMICI derived."""
