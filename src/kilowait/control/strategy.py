"""The one protocol behind `optimal`, every baseline, and a user's own strategy."""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, numbers
from kilowait.control.observation import Observation

# A name heads a column of a spreadsheet and labels a chart, and must stay plain text in both.
_NAME = re.compile(r"\w[\w .,:=%()/+-]{0,59}")


@dataclass(frozen=True, slots=True, eq=False)
class Request:
    """What a strategy wants in one step. It may ask for more than a load or the site can take.

    Attributes
    ----------
    power_kw
        The power of each load, in the order of the observation. If the site cannot give all of
        it, the loads with the least time to spare come first. [kW]
    guard
        Whether a load that cannot wait any longer is charged, whatever was asked for it.
    first_kw
        `[round, load]`: parts of `power_kw` to serve before the rest, one round after the other.
        It lets a strategy choose who comes first on a full site. [kW]
    """

    power_kw: ArrayLike
    guard: bool = True
    first_kw: ArrayLike | None = None


class Strategy(Protocol):
    """A way to charge. It is asked once in each step in which a load needs energy, in time order.

    Examples
    --------
    >>> class BelowThirty:
    ...     name = "below-30"
    ...
    ...     def request(self, observation):
    ...         is_cheap = observation.prices.current < 30
    ...         return Request(observation.max_kw if is_cheap else 0)
    """

    @property
    def name(self) -> str:
        """What the results call it."""

    def request(self, observation: Observation) -> Request:
        """What each load should draw in this step."""


class CheckedStrategy:
    """A user's strategy, whose every request is checked."""

    def __init__(self, strategy: Strategy) -> None:
        if isinstance(strategy, type):
            raise InputError(f"policies has the class {strategy.__name__}. Give an object of it.")
        if not callable(getattr(strategy, "request", None)):
            raise InputError(
                f"policies has {strategy!r}. Give the name of a policy, or an object with a "
                "name and a method request(observation). See help(kilowait.Strategy)."
            )
        name = getattr(strategy, "name", None)
        if not isinstance(name, str) or not _NAME.fullmatch(name):
            raise InputError(
                f"The name of the strategy {type(strategy).__name__} is {name!r}. Give it one of "
                "up to 60 letters, digits, spaces and .,:=%()/+- that starts with a letter."
            )
        self.name = name
        self._strategy = strategy

    def request(self, observation: Observation) -> Request:
        """The user's request, with an array in each field."""
        request = self._strategy.request(observation)
        try:
            return _checked(request, len(observation))
        except InputError as error:
            when = f"{observation.time:%Y-%m-%d %H:%M}"
            raise InputError(f"The strategy {self.name!r}, at {when}: {error}") from None


def _checked(request: object, loads: int) -> Request:
    if not isinstance(request, Request):
        raise InputError(
            f"it returned {type(request).__name__}. Return kilowait.Request(power_kw)."
        )
    power_kw = np.broadcast_to(_powers("power_kw", request.power_kw, (loads,), ()), loads)
    if request.first_kw is None:
        return Request(power_kw, bool(request.guard))
    first_kw = np.atleast_2d(_powers("first_kw", request.first_kw, (loads,), (None, loads)))
    return Request(power_kw, bool(request.guard), np.minimum(first_kw, power_kw))


def _powers(field: str, values: ArrayLike, *shapes: tuple[int | None, ...]) -> Floats:
    power_kw = numbers(field, values, *shapes)
    if (power_kw < 0).any():
        raise InputError(f"{field} has {power_kw.min():g}. Give 0 or more.")
    return power_kw
