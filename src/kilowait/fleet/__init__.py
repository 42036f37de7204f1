"""Many loads at once."""
