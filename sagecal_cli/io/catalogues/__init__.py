"""Sky catalogues, cluster files and region files."""
