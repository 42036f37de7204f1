"""What a stationary battery would have earned."""
