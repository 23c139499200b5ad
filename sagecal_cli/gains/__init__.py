"""What gains may be, what is known of them beforehand, and how they are found for a sample."""
