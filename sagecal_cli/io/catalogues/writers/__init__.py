"""Writing a sky as other programs read it."""
