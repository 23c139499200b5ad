"""The engine for small cells, which sweeps over the samples of many cells at a time."""
