"""From a model and spreadsheets to a PEtab folder."""
