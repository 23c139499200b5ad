"""From a sky to coherencies, and from coherencies and gains to visibilities."""
