"""From parameters to observables and their sensitivities."""
