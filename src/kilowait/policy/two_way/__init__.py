"""The recursion for loads that feed energy back, which cars and batteries share."""
