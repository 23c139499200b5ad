"""Where the Measurement Sets of a job are worked on: here, or on Dask workers."""
