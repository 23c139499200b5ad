"""From samples to sums, and from sums to gains."""
