"""What the departure model looks at in each quarter-hour of a stay.

A *feature* sorts the quarter-hours into a few classes. A *term* crosses some features, and each of
its *cells* gets a weight. Fine and coarse terms overlap, so a lesson spreads to similar times.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kilowait._support import clock
from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import DAY_S, HOUR_S, QUARTER_HOUR_S

# A forecast covers 36 hours.
QUARTER_HOURS = 144
NO_CELL = -1

# The borders between classes. [h]
_STAYED = [0.5, 1, 2, 4, 8, 12, 16, 24]
_STAYED_ROUGHLY = [1, 3, 6, 12, 24]
_PAST_STATED = [-8, -6, -4, -3, -2, -1.5, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4]
_STATED_STAY = [1.1, 2.1, 3.1, 4.5, 6.5, 8.5, 10]
# Few people come or go at this hour, so a night is counted when it passes.
_DEAD_OF_NIGHT_S = 3 * HOUR_S

_CLASSES = {
    "quarter_hour": 96,
    "half_hour": 48,
    "hour": 24,
    "two_hours": 12,
    "four_hours": 6,
    "is_weekend": 2,
    "nights": 3,
    "stayed": len(_STAYED) + 1,
    "stayed_roughly": len(_STAYED_ROUGHLY) + 1,
    "came_in_three_hours": 8,
    "came_in_six_hours": 4,
    "came_at_weekend": 2,
    "past_stated": len(_PAST_STATED) + 1,
    "stated_stay": len(_STATED_STAY) + 1,
}

# Each term has the spread that its weights are taken to have before anything is learned.
Terms = dict[tuple[str, ...], float]
_OF_THE_SITE: Terms = {
    (): 0.5,
    ("stayed",): 1.0,
    ("quarter_hour",): 0.6,
    ("quarter_hour", "is_weekend"): 0.25,
    ("hour", "is_weekend"): 0.6,
    ("two_hours", "nights"): 1.2,
    ("came_in_three_hours", "came_at_weekend", "stayed"): 0.3,
}
_OF_THE_STATEMENT: Terms = {
    ("past_stated",): 0.55,
    ("past_stated", "stated_stay"): 0.2,
}
_OF_THE_DRIVER: Terms = {
    (): 0.4,
    ("quarter_hour", "is_weekend"): 0.55,
    ("half_hour", "is_weekend"): 0.25,
    ("two_hours", "is_weekend"): 0.6,
    ("two_hours", "nights"): 0.5,
    ("four_hours", "is_weekend"): 0.35,
    ("came_in_six_hours", "stayed_roughly"): 0.4,
}


class StayFacts(NamedTuple):
    """What is known of some stays as they begin."""

    arrival_s: Floats
    stated_departure_s: Floats  # NaN if none was stated
    user: NDArray[np.object_]  # None if the driver is not known

    @property
    def start_s(self) -> Ints:
        """The start of the quarter-hour in which each begins."""
        return np.asarray(self.arrival_s // QUARTER_HOUR_S * QUARTER_HOUR_S, np.int64)

    def take(self, which: Ints | Bools | slice) -> "StayFacts":
        """Some of the stays."""
        return StayFacts._make(column[which] for column in self)


def _cells_of(term: tuple[str, ...]) -> int:
    return math.prod(_CLASSES[feature] for feature in term)


def _prior_variance(terms: Terms) -> Floats:
    return np.square(list(terms.values())).repeat(list(map(_cells_of, terms)))


# The site's cells come first, and then those of one driver after the other.
SITE_VARIANCE = _prior_variance(_OF_THE_SITE | _OF_THE_STATEMENT)
DRIVER_VARIANCE = _prior_variance(_OF_THE_DRIVER)


def cells(stays: StayFacts, driver: Ints, timezone: str) -> NDArray[np.int32]:
    """`[term, stay, quarter-hour]`: the cell of each term. `driver` is -1 if it is not known."""
    features = _features(stays, timezone)
    first_of_statement = sum(map(_cells_of, _OF_THE_SITE))
    first_of_driver = len(SITE_VARIANCE) + driver * len(DRIVER_VARIANCE)
    groups = [
        (_OF_THE_SITE, np.zeros_like(driver), np.ones(len(driver), bool)),
        (_OF_THE_STATEMENT, np.full_like(driver, first_of_statement), _has_statement(stays)),
        (_OF_THE_DRIVER, first_of_driver, driver >= 0),
    ]
    by_term = []
    for terms, first_cell, applies in groups:
        for term in terms if applies.any() else ():
            cell = np.zeros((len(driver), QUARTER_HOURS), np.int32)
            for feature in term:
                cell *= _CLASSES[feature]
                cell += features[feature]
            cell += first_cell[:, None].astype(np.int32)
            cell[~applies] = NO_CELL
            by_term.append(cell)
            first_cell = first_cell + _cells_of(term)
    return np.array(by_term, np.int32).reshape(len(by_term), len(driver), QUARTER_HOURS)


def _has_statement(stays: StayFacts) -> Bools:
    return np.asarray(np.isfinite(stays.stated_departure_s))


def _features(stays: StayFacts, timezone: str) -> dict[str, NDArray[np.int32]]:
    """The class of each feature, as `[stay, quarter-hour]` or as `[stay, 1]`."""
    starts_s = stays.start_s[:, None] + QUARTER_HOUR_S * np.arange(QUARTER_HOURS)
    middles_s, arrival_s = starts_s + QUARTER_HOUR_S / 2, stays.arrival_s[:, None]
    stated_s = stays.stated_departure_s[:, None]
    shown_s = clock.wall_clock_s(starts_s.ravel(), timezone).reshape(starts_s.shape)
    time_of_day_s, is_weekend = shown_s % DAY_S, clock.is_weekend(shown_s // DAY_S)
    night = (shown_s - _DEAD_OF_NIGHT_S) // DAY_S
    came_s, stayed_hours = time_of_day_s[:, :1], (middles_s - arrival_s) / HOUR_S
    classes = {
        "quarter_hour": time_of_day_s // QUARTER_HOUR_S,
        "half_hour": time_of_day_s // (HOUR_S // 2),
        "hour": time_of_day_s // HOUR_S,
        # These begin at odd hours, so that the usual times of leaving for work share a class.
        "two_hours": (time_of_day_s + HOUR_S) % DAY_S // (2 * HOUR_S),
        "four_hours": (time_of_day_s + HOUR_S) % DAY_S // (4 * HOUR_S),
        "is_weekend": is_weekend,
        "nights": np.minimum(night - night[:, :1], _CLASSES["nights"] - 1),
        "stayed": np.searchsorted(_STAYED, stayed_hours),
        "stayed_roughly": np.searchsorted(_STAYED_ROUGHLY, stayed_hours),
        "came_in_three_hours": came_s // (3 * HOUR_S),
        "came_in_six_hours": (came_s - _DEAD_OF_NIGHT_S) % DAY_S // (6 * HOUR_S),
        "came_at_weekend": is_weekend[:, :1],
        "past_stated": np.searchsorted(_PAST_STATED, (middles_s - stated_s) / HOUR_S),
        "stated_stay": np.searchsorted(_STATED_STAY, (stated_s - arrival_s) / HOUR_S),
    }
    return {feature: values.astype(np.int32) for feature, values in classes.items()}
