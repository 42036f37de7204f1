"""The built-in strategies. `catalogue` gives each its name."""
