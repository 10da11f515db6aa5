"""What the data determine: Fisher information, profiles, bootstrap and predictions."""
