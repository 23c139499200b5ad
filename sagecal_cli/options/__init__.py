"""The settings of each job, which declare its options. No numerical library is imported here."""
