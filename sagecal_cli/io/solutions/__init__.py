"""Files of gains."""
