"""The figures of docs/performance.md: how each is measured, kept, and put in its table."""
