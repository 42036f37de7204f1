"""Price models to give to `kilowait.solve` and `kilowait.Aggregator`."""

from kilowait.prices.continuous import ar1, general
from kilowait.prices.stated import chain, empirical, known, normal

__all__ = ["ar1", "chain", "empirical", "general", "known", "normal"]
