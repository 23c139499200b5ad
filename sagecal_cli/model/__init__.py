"""Providers of coherencies: what each direction would give if its gains were 1."""
