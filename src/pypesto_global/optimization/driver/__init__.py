"""One search from start to stop: its loop, checkpoints and stopping rule."""
