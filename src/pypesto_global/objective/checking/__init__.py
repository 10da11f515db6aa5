"""Has the user's own objective confirm what the shortcuts claim."""
