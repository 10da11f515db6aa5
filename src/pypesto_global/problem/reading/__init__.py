"""From the user's files to a checked problem. Nothing here knows AMICI."""
