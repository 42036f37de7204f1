"""Loads, reserve products, threshold tables and the decisions that follow from them."""
