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
        For each load, the part of `power_kw` to serve first on a full site. Several rows of these
        are served one after the other. [kW]
    cap_kw
        What all loads together should draw at most: one number, or one for this step and each of
        the next, of which the last goes on. The guard counts on no more in later steps. It passes
        the cap only for a load that could not finish otherwise. [kW]
    offers_reserve
        Whether each load offers all the reserve that it safely can, or none.
    sellable_kw
        Under a commitment, the up and the down reserve that all loads together would gladly sell
        now. Later commitments are chosen from these. By default it is what they can
        offer beside `power_kw`. [kW]
    discharge_kw
        What each load should feed back, if it may. A load that draws power feeds none back. [kW]
    """

    power_kw: ArrayLike
    guard: bool = True
    first_kw: ArrayLike | None = None
    cap_kw: ArrayLike | None = None
    offers_reserve: ArrayLike = True
    sellable_kw: tuple[float, float] | None = None
    discharge_kw: ArrayLike = 0.0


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
        request = self._strategy.request(observation.copied())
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
    (power_kw,) = _rows_of_powers("power_kw", request.power_kw, loads, most_dimensions=1)
    first_kw = None
    if request.first_kw is not None:
        rows_kw = _rows_of_powers("first_kw", request.first_kw, loads, most_dimensions=2)
        first_kw = np.minimum(rows_kw, power_kw)
    cap_kw = None if request.cap_kw is None else _caps_kw(request.cap_kw)
    (offers,) = _rows_of_powers("offers_reserve", request.offers_reserve, loads, most_dimensions=1)
    sellable_kw = None
    if request.sellable_kw is not None:
        up_kw, down_kw = np.maximum(numbers("sellable_kw", request.sellable_kw, (2,)), 0).tolist()
        sellable_kw = (up_kw, down_kw)
    (discharge_kw,) = _rows_of_powers(
        "discharge_kw", request.discharge_kw, loads, most_dimensions=1
    )
    return Request(
        power_kw,
        guard=bool(request.guard),
        first_kw=first_kw,
        cap_kw=cap_kw,
        offers_reserve=offers > 0,
        sellable_kw=sellable_kw,
        discharge_kw=discharge_kw,
    )


def _caps_kw(values: ArrayLike) -> Floats:
    try:
        cap_kw = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        cap_kw = np.empty(0)
    if cap_kw.ndim > 1 or not len(cap_kw) or not (cap_kw >= 0).all():
        raise InputError(f"cap_kw is {values!r}. Give 0 or more, as one number or as a list.")
    return cap_kw


def _rows_of_powers(field: str, values: ArrayLike, loads: int, most_dimensions: int) -> Floats:
    """`[row, load]`. An infinite power asks for all that there is."""
    remedy = f"Give one number, or one for each load. There are {loads} now."
    try:
        power_kw = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{field} is {values!r}. {remedy}") from None
    if power_kw.ndim > most_dimensions or power_kw.shape[-1:] not in ((), (loads,)):
        raise InputError(f"{field} has the shape {power_kw.shape}. {remedy}")
    if not (power_kw >= 0).all():
        raise InputError(f"{field} has {power_kw.min():g}. Give 0 or more.")
    return np.atleast_2d(power_kw * np.ones(loads))
