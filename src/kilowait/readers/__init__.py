"""Turning files and data frames into price series and sessions."""
