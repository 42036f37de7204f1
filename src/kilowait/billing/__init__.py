"""Turning energy into money."""
