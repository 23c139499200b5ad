"""What a job's results say about it: summaries, checks and verdicts."""
