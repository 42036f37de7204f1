"""What a user should know about the sessions and the bill of a backtest."""

import numpy as np

from kilowait.simulate.setup import Setup
from kilowait.site.loads import DUST_KWH
from kilowait.site.meter import Meter


def notes_on(setup: Setup) -> list[str]:
    """A sentence or two for each matter that applies."""
    notes = [_on_short_stays(setup)]
    if meter := setup.site.meter:
        notes += [_on_part_months(meter), _on_dear_export(setup, meter)]
    return [note for note in notes if note]


def _on_short_stays(setup: Setup) -> str | None:
    lacking_kwh = setup.beyond_reach_kwh
    short = np.flatnonzero(lacking_kwh > 10 * DUST_KWH)
    if not len(short):
        return None
    return (
        f"Sessions that ask for more than their window allows: {len(short):,} (the first is "
        f"{setup.sessions.origins[int(short[0])]}). Even flat out they are "
        f"{lacking_kwh[short].sum():,.2f} kWh short."
    )


def _on_part_months(meter: Meter) -> str | None:
    """A short month with a whole month's demand charge makes the peak look too important."""
    charges = meter.tariff.demand
    if not meter.tariff.fixed_per_month and all(each.period != "month" for each in charges):
        return None
    steps, billed = meter.steps, np.array(meter.billed)
    months, billed_steps = np.unique(steps.month[billed], return_counts=True)
    names = months.astype("datetime64[M]")
    whole_days = ((names + 1).astype("datetime64[D]") - names).astype(np.int64)
    is_part = billed_steps < (whole_days - 1) * steps.slots_a_day
    if not is_part.any():
        return None
    return (
        f"Only a part of {' and of '.join(names[is_part].astype(str))} is covered, and it pays "
        "the charges of a whole month. For a typical bill, choose whole months with --start and "
        "--end."
    )


def _on_dear_export(setup: Setup, meter: Meter) -> str | None:
    sunny = np.array(meter.billed)[meter.base_kw[np.array(meter.billed)] < 0]
    market_price = setup.market.energy[sunny * meter.steps.slot_s // setup.market.slot_s]
    is_dearer = meter.selling.at(market_price, sunny) > meter.buying.at(market_price, sunny)
    if not is_dearer.any():
        return None
    return (
        f"In {is_dearer.sum() * meter.steps.slot_hours:,.0f} hours, exported energy earns more "
        "than bought energy costs. Plans then take all energy to be as dear, so hindsight may "
        "not be the very cheapest."
    )
