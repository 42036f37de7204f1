"""The ways in which one fitted model lets errors carry on from slot to slot."""

from enum import Enum, auto


class Chain(Enum):
    """A chain of one step forgets too soon for decisions, so each use has a pace of its own.

    They all have the same states and prices. docs/model.md says how each was chosen.
    """

    CHARGING = auto()  # slowed much, and the same at every hour
    TRADING = auto()  # slowed less, and by the hour of the day; it is for batteries
    RANGES = auto()  # as counted, by the hour of the day; it is for stating how sure a forecast is
