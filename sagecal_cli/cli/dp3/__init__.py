"""``sagecal-cli dp3``: from the parsets of DP3 to native commands."""
