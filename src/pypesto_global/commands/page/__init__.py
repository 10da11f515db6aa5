"""The report: its figures, its sentences and the page."""
