"""Learning when cars leave, from the stays that have ended."""
