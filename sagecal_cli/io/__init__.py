"""Files to plain types and back."""
