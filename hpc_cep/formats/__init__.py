"""Files to cases, and back."""
