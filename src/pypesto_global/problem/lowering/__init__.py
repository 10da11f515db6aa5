"""From PEtab and SBML to the SBML that AMICI gets. Nothing here imports AMICI."""
