"""The checks of what was read."""
