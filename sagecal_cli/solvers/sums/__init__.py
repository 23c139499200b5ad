"""The engine for large cells, which reduces their samples to sums and iterates on those."""
