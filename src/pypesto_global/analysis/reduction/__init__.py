"""From a fit to the simplest problem that the data support."""
