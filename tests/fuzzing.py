"""Hypothesis settings for the parsers: quick and seeded, unless SAGECAL_FUZZ asks for more."""

import os

from hypothesis import settings


def fuzzed(quick_examples):
    """SAGECAL_FUZZ is the number of random examples. One that takes seconds counts as a hang."""
    if examples := os.environ.get("SAGECAL_FUZZ"):
        return settings(max_examples=int(examples), deadline=5000, database=None, print_blob=True)
    return settings(max_examples=quick_examples, deadline=None, database=None, derandomize=True)
