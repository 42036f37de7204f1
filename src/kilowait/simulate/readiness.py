"""How ready the cars were, and how well the departure model foresaw when they would leave."""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from kilowait.control.departures.readiness import SHORT_KWH
from kilowait.simulate.departures import DepartureKind
from kilowait.simulate.run import Accounts, Run
from kilowait.simulate.setup import Setup

_LEVELS = (0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9)
_BY_READINESS_SCHEMA = dict.fromkeys(["readiness", "ready", "saving", "shortfall_kwh"], float)


def share_short(accounts: Accounts) -> float:
    """The share of the sessions that ended short."""
    return float(np.mean(accounts.shortfall_kwh > SHORT_KWH))


def mean_short_kwh(accounts: Accounts) -> float | None:
    """What those sessions lacked on average, or None if there are none."""
    short_kwh = accounts.shortfall_kwh[accounts.shortfall_kwh > SHORT_KWH]
    return float(short_kwh.mean()) if len(short_kwh) else None


def avoidable_share_short(setup: Setup, accounts: Accounts) -> float:
    """The same share, without the stays that were too brief for any plan."""
    return float(np.mean(accounts.shortfall_kwh - setup.beyond_reach_kwh > SHORT_KWH))


def cost_of_catching_up(setup: Setup, accounts: Accounts, reference: Accounts) -> float:
    """What it costs to buy on another day what surprised drivers lacked, at the reference's price.

    It is 0 if departures are known, or if a shortfall price counts that energy already.
    """
    reference_kwh = reference.delivered_kwh.sum()
    is_counted = math.isfinite(setup.shortfall_price)
    if is_counted or setup.drivers.departures is DepartureKind.KNOWN or not reference_kwh:
        return 0.0
    return float((1 - accounts.delivered_kwh.sum() / reference_kwh) * reference.bill.total.sum())


def saving_by_readiness(runs: Mapping[float, Run], reference: Accounts) -> pl.DataFrame:
    """`Backtest.saving_by_readiness`."""
    rows = []
    for readiness, run in runs.items():
        accounts = run.accounts()
        saving = reference.bill.total.sum() - accounts.bill.total.sum()
        saving -= cost_of_catching_up(run.setup, accounts, reference)
        ready = 100 * (1 - share_short(accounts))
        shortfall_kwh = accounts.shortfall_kwh.sum()
        rows.append(
            {
                "readiness": readiness,
                "ready": ready,
                "saving": saving,
                "shortfall_kwh": shortfall_kwh,
            }
        )
    return pl.DataFrame(rows, _BY_READINESS_SCHEMA)


def departure_calibration(setup: Setup) -> pl.DataFrame:
    """`Backtest.departure_calibration`."""
    stays, sessions, rows = setup.drivers.stays, setup.sessions, []
    if stays is not None:
        # A stay that outlasts its forecast is only known to be longer than that.
        times_s = np.column_stack([sessions.arrival_s, sessions.departure_s]).astype(np.float64)
        by_its_departure = stays.chance_of_leaving(times_s)[:, 0]
        times_s[:, 1] = stays.end_s
        by_the_end = stays.chance_of_leaving(times_s)[:, 0]
        for level in _LEVELS:
            had_left = (by_its_departure < level) & (sessions.departure_s < stays.end_s)
            rows.append({"expected": np.minimum(level, by_the_end).mean(), "left": had_left.mean()})
    return pl.DataFrame(rows, {"expected": float, "left": float})
