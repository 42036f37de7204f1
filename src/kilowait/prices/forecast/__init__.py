"""From history to a model of the coming prices. docs/model.md describes the method."""
