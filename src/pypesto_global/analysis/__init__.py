"""What follows a fit: identifiability, predictions, posteriors and model selection."""
