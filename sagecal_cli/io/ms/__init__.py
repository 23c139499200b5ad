"""Measurement Sets."""
