"""How each input was understood, as a few named facts."""

import numpy as np

from kilowait._support import clock
from kilowait.prices.series import PriceSeries
from kilowait.report.words import amount, count, money
from kilowait.site.meter import Meter
from kilowait.site.sessions import Sessions
from kilowait.site.tariff import DemandCharge, Tariff


def reading(read: PriceSeries | Sessions, timezone: str = "UTC") -> dict[str, str]:
    """How a file was understood, and what it holds."""
    if isinstance(read, Sessions):
        span = (read.arrival_s.min(), read.departure_s.max())
        holds = f"{count(len(read), 'session')}, {amount(read.energy_kwh.sum(), 1)} kWh"
    else:
        span = (read.start_s, read.end_s)
        prices = read.values[np.isfinite(read.values)]
        holds = (
            f"{count(len(prices), 'interval')} of {read.minutes:g} min; per MWh "
            f"{amount(prices.min())} to {amount(prices.max())}, mean {amount(prices.mean())}"
        )
    first, last = (clock.spell(time_s, read.timezone or timezone) for time_s in span)
    return {"File": read.source, **read.about, "Range": f"{first} to {last}", "Holds": holds}


def terms(tariff: Tariff) -> dict[str, str]:
    """How a tariff was understood."""
    fees = [tariff.buying.per_kwh.min(), tariff.buying.per_kwh.max()]
    per_kwh = " to ".join(dict.fromkeys(money(fee, tariff.currency, 4) for fee in fees))
    market = f"{tariff.buying.spot:g} times the market's price, plus " if tariff.buying.spot else ""
    facts = {"File": tariff.source, "A kWh": market + per_kwh}
    for number, charge in enumerate(tariff.demand, 1):
        name = "Demand charge" if len(tariff.demand) == 1 else f"Demand charge {number}"
        facts[name] = demand_terms(charge, tariff.currency)
    return facts | {"VAT": f"{100 * tariff.vat:g}%, on top of these" if tariff.vat else "none"}


def base_load(meter: Meter) -> dict[str, str]:
    """What passed the meter besides the cars."""
    base_kw = meter.base_kw[np.array(meter.billed)]
    lowest, highest, mean = (amount(kw, 1) for kw in (base_kw.min(), base_kw.max(), base_kw.mean()))
    return {"Power": f"{lowest} to {highest} kW, with a mean of {mean} kW"}


def demand_terms(charge: DemandCharge, currency: str) -> str:
    """A demand charge in a line."""
    prices = [f"{money(charge.per_kw, currency)} per kW"] if charge.per_kw else []
    prices += ["a sum that rises in steps"] if charge.bands else []
    peak = f"the highest {charge.interval_minutes} minutes"
    if charge.peaks > 1:
        peak += f" of each day, averaged over the {charge.peaks} highest days"
    within = "" if charge.window.all() else " within its time window"
    return f"{' and '.join(prices) or 'nothing'} each {charge.period}, on {peak}{within}"
