"""What a site costs under each of several limits, to choose the size of its connection."""

import math
from collections.abc import Mapping

import polars as pl

from kilowait.simulate.departures import DepartureKind
from kilowait.simulate.readiness import avoidable_share_short
from kilowait.simulate.run import Run
from kilowait.simulate.setup import Setup

_SCHEMA = {
    "limit_kw": float,
    "policy": str,
    "cost": float,
    "shortfall_kwh": float,
    "peak_kw": float,
}
_ROUNDING_KWH = 0.05
_HARDLY_MORE = 0.002


class Sizing:
    """The runs of a sweep, given by their limit and their policy.

    Attributes
    ----------
    sufficient
        What `optimal` costs under each limit at which it fills every car that can be filled, the
        smallest limit first. With a shortfall price any limit will do, and the cost includes it.
        Where departures are not known, some cars leave short at any size. A limit then suffices if
        hardly more do than in the `usual` run of `optimal`, or than the readiness allows.
    """

    def __init__(self, swept_runs: Mapping[tuple[float, str], Run], usual: Run | None) -> None:
        rows = []
        self.sufficient: dict[float, float] = {}
        for (limit_kw, policy), run in swept_runs.items():
            accounts, setup = run.accounts(), run.setup
            shortfall_kwh = accounts.shortfall_kwh.sum()
            rows.append(
                {
                    "limit_kw": limit_kw,
                    "policy": policy,
                    "cost": accounts.bill.cost.sum(),
                    "shortfall_kwh": shortfall_kwh,
                    "peak_kw": run.monthly_peaks_kw().max(),
                }
            )
            fills_all = shortfall_kwh <= setup.beyond_reach_kwh.sum() + _ROUNDING_KWH
            if setup.drivers.departures is not DepartureKind.KNOWN:
                fills_all = avoidable_share_short(setup, accounts) <= _tolerated_share(setup, usual)
            if policy == "optimal" and (fills_all or math.isfinite(setup.shortfall_price)):
                self.sufficient[limit_kw] = float(accounts.bill.total.sum())
        self.table = pl.DataFrame(rows, _SCHEMA)

    @property
    def cheapest_kw(self) -> float | None:
        """The cheapest of the sufficient limits. Of those that cost the same, the smallest."""
        return min(self.sufficient, key=lambda kw: round(self.sufficient[kw], 2), default=None)


def _tolerated_share(setup: Setup, usual: Run | None) -> float:
    allowed = 1 - (setup.drivers.readiness or 100) / 100
    is_free = usual is not None and not usual.site.is_limited
    anyway = avoidable_share_short(setup, usual.accounts()) if usual and is_free else 0
    return max(allowed, anyway) + _HARDLY_MORE
