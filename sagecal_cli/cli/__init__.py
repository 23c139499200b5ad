"""The command line: arguments to settings, and events to progress."""
