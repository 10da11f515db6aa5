"""From the user's files to checked experiments and equations. It knows neither AMICI nor C."""
