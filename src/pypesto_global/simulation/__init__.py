"""From parameters to outputs and their sensitivities, by generated C or by AMICI."""
