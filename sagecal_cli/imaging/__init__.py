"""Small dirty images."""
