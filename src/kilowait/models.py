"""Price models to give to `kilowait.solve`."""

from kilowait.prices.stated import chain, empirical, known, normal

__all__ = ["chain", "empirical", "known", "normal"]
