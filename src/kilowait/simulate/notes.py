"""What a user should know about the sessions and the bill of a backtest."""

import numpy as np

from kilowait.simulate.departures import DepartureKind
from kilowait.simulate.setup import Setup
from kilowait.site.loads import DUST_KWH
from kilowait.site.meter import Meter

_LEAST_LIKELY_SHORTFALL_PRICE = 5


def notes_on(setup: Setup) -> list[str]:
    """A sentence or two for each matter that applies."""
    notes = [
        _on_short_stays(setup),
        on_low_shortfall_price(setup.shortfall_price),
        _on_statements(setup),
        on_low_wear(setup.site.losses.wear) if setup.site.losses else None,
    ]
    if meter := setup.site.meter:
        notes += [
            on_part_months(meter),
            _on_part_years(meter),
            _on_few_days(setup),
            _on_short_intervals(meter),
            _on_no_room(setup),
            _on_dear_export(setup, meter),
        ]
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


def _on_statements(setup: Setup) -> str | None:
    stated_s = setup.sessions.stated_departure_s
    if setup.drivers.departures is not DepartureKind.STATED or stated_s is None:
        return None
    blank = np.flatnonzero(np.isnan(stated_s))
    if not len(blank):
        return None
    return (
        f"Sessions with no stated departure, which charge at once: {len(blank):,} (the first is "
        f"{setup.sessions.origins[int(blank[0])]})."
    )


def _on_part_years(meter: Meter) -> str | None:
    days = len(meter.billed) / meter.steps.slots_a_day
    if days > 360 or all(charge.period != "year" for charge in meter.tariff.demand):
        return None
    return (
        f"The yearly demand charge rests on the peak of only {days:.0f} days, and is paid for the "
        "months that they touch."
    )


def _on_no_room(setup: Setup) -> str | None:
    site = setup.site
    if site.capacity_kw is None:
        return None
    share = float(np.mean(site.capacity_kw[setup.rows(site).slot] == 0))
    if share < 0.1:
        return None
    return f"For {share:.0%} of the cars' time, the building leaves them nothing of the limit."


def on_low_shortfall_price(price: float) -> str | None:
    """A warning, if it looks like a price per kWh."""
    if not 0 < price < _LEAST_LIKELY_SHORTFALL_PRICE:
        return None
    return f"The shortfall price is per MWh. If {price:g} was meant per kWh, give {1000 * price:g}."


def on_low_wear(wear: float) -> str | None:
    """A warning, if it looks like a cost per kWh."""
    if not 0 < wear < 1:
        return None
    return f"Wear is per MWh. If {wear:g} was meant per kWh, give {1000 * wear:g}."


def on_part_months(meter: Meter) -> str | None:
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


def _on_few_days(setup: Setup) -> str | None:
    share = setup.share_of_bill_with_sessions
    if share > 0.8:
        return None
    return (
        f"The bill is for whole months, and the sessions span only {share:.0%} of that time. "
        "So the saving is not that of a usual bill."
    )


def _on_short_intervals(meter: Meter) -> str | None:
    minutes = meter.steps.slot_minutes
    if all(charge.interval_minutes >= minutes for charge in meter.tariff.demand):
        return None
    return (
        f"Peaks are measured over steps of {minutes:g} minutes, which is longer than the tariff's."
    )


def _on_dear_export(setup: Setup, meter: Meter) -> str | None:
    sunny = np.array(meter.billed)[meter.base_kw[np.array(meter.billed)] < 0]
    market_price = setup.market.energy[sunny * meter.steps.slot_s // setup.market.slot_s]
    is_dearer = meter.selling.at(market_price, sunny) > meter.buying.at(market_price, sunny)
    if not is_dearer.any():
        return None
    return (
        f"In {is_dearer.sum() * meter.steps.slot_hours:,.0f} hours, exported energy earns more "
        "than bought energy costs. The bill counts that exactly, but the plans do not. So "
        "hindsight may not be the very cheapest."
    )
