"""Posteriors, which the kernel draws by Hamiltonian Monte Carlo."""
