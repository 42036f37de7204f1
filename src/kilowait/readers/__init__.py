"""Reads files and data frames as price series, charging sessions and site limits."""
