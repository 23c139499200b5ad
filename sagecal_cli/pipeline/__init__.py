"""The one driver of every job that works through visibilities, and the jobs that it runs."""
