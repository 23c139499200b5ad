"""Station beams."""
