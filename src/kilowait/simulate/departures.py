"""What a backtest takes as known about the drivers, from the arguments of `backtest`."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from kilowait._support.arrays import Bools
from kilowait._support.errors import InputError, number, one_of
from kilowait.control.departures.features import StayFacts
from kilowait.control.departures.model import DepartureModel
from kilowait.control.departures.readiness import USUAL_READINESS, read_readiness
from kilowait.site.drivers import StayForecast
from kilowait.site.sessions import Sessions


class DepartureKind(StrEnum):
    """What a site knows about when its cars will leave."""

    KNOWN = "known"
    STATED = "stated"
    LEARNED = "learned"


class DriverTerms(NamedTuple):
    """How a backtest treats departures, and the minimum charge."""

    departures: DepartureKind = DepartureKind.KNOWN
    min_kwh: float = 0.0
    # These are only for learned departures.
    stays: StayForecast | None = None  # of each session, as it arrived
    readiness: float | None = None  # in 100 departures; None if the shortfall price decides alone
    swept_readiness: tuple[float, ...] = ()

    def of_sessions(self, kept: Bools) -> "DriverTerms":
        """The same for only some of the sessions."""
        return self._replace(stays=self.stays and self.stays.take(kept))


def driver_terms(
    arguments: Mapping[str, Any], recorded: Sessions, replayed: Sessions, timezone: str
) -> DriverTerms:
    """Check the arguments. A model learns from all of `recorded`, of which `replayed` is a part."""
    departures = one_of("departures", arguments["departures"], DepartureKind)
    min_kwh = number("min_kwh", arguments["min_kwh"], at_least=0)
    readiness = arguments["readiness"]
    swept = sorted({read_readiness("sweep_readiness", x) for x in arguments["sweep_readiness"]})
    if departures is not DepartureKind.KNOWN and recorded.fault_of_statements:
        raise InputError(recorded.fault_of_statements)
    if departures is not DepartureKind.LEARNED:
        if readiness is not None or swept:
            option = "--sweep-readiness" if readiness is None else "--readiness"
            raise InputError(f"{option} needs the departure model. Give --departures learned.")
        if departures is DepartureKind.STATED and recorded.stated_departure_s is None:
            raise InputError(
                "--departures stated needs a column stated_departure with times in it, and "
                f"{recorded.source} has none. Name it with --column stated_departure=NAME, or give "
                "--departures learned."
            )
        return DriverTerms(departures, min_kwh)

    if readiness is None and arguments["shortfall_price"] == np.inf:
        readiness = USUAL_READINESS
    return DriverTerms(
        departures,
        min_kwh,
        stays=_forecast(recorded, replayed, timezone),
        readiness=None if readiness is None else read_readiness("readiness", readiness),
        swept_readiness=tuple(swept),
    )


def _forecast(recorded: Sessions, replayed: Sessions, timezone: str) -> StayForecast:
    so_far = recorded.take(recorded.arrival_s <= replayed.arrival_s.max())
    stated_s, users = so_far.stated_departure_s, so_far.users
    stays = StayFacts(
        so_far.arrival_s.astype(np.float64),
        stated_departure_s=np.full(len(so_far), np.nan) if stated_s is None else stated_s,
        user=np.full(len(so_far), None) if users is None else users.to_numpy(),
    )
    forecast = DepartureModel(timezone).walk_forward(stays, so_far.departure_s.astype(np.float64))
    return forecast.take(np.searchsorted(so_far.numbers, replayed.numbers))
