"""One slot of a site: from what a rule claims to what each charger does and offers."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait.control import _kernels
from kilowait.control.rules import Claims, flat_out
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.site.connection import Site
from kilowait.site.loads import DUST_KWH, Loads


class Orders(NamedTuple):
    """For each load, over one slot. [kWh, kW times h]"""

    energy_kwh: Floats
    up_kwh: Floats
    down_kwh: Floats
    able_kwh: Floats  # as much of `down_kwh` as the charger and the site can carry
    vital_kwh: Floats  # as much of `energy_kwh` as cannot wait
    on_since: Floats  # when the run began that lasts into the next slot; NaN if there is none


def dispatch(
    site: Site,
    product: Product,
    slot: int,
    loads: Loads,
    claims: Claims,
    quote: Quote,
    on_since: Floats,
    elapsed: float = 0.0,
) -> Orders:
    """Meet `claims` within the site's room. Times count from `slot`, of which `elapsed` is over."""
    room_kwh = site.room_from(slot, int(loads.deadline.max()))
    most_kwh, rate = flat_out(loads), loads.slot_kwh
    due_kwh = _kernels.due_now(*loads[:4], room_kwh) * np.isinf(loads.shortfall_price)
    vital_kwh, energy_kwh = np.minimum(due_kwh, most_kwh), np.zeros(len(rate))
    urgency = loads.need_kwh / rate - loads.departure + loads.arrival

    def serve(*ranked: Floats) -> None:
        _kernels.serve(np.minimum(ranked, most_kwh), urgency, rate, room_kwh[0], energy_kwh)

    least_kwh, running = np.minimum(site.least_kwh, rate), np.isfinite(on_since)
    began = np.where(running, on_since, loads.arrival)
    run_kwh = least_kwh * np.clip(
        began + site.least_run_slots - loads.arrival, 0, loads.presence(0)
    )
    if claims.vital is not None:
        # If even this does not fit, each is left short by the same charging time.
        _kernels.fill(due_kwh / rate + loads.arrival, rate, vital_kwh, room_kwh[0], energy_kwh)
        vital_kwh = np.maximum(vital_kwh, np.minimum(claims.vital, most_kwh))
    serve(run_kwh * running, vital_kwh * (claims.vital is not None), *claims.ranked)
    energy_kwh[energy_kwh < DUST_KWH / 10] = 0
    if site.least_kwh:
        whole_kwh = np.minimum(least_kwh * loads.presence(0), most_kwh)
        energy_kwh[:] = _in_turns(
            energy_kwh, whole_kwh, loads, np.lexsort((-urgency, ~running)), room_kwh
        )
    if site.least_run_slots:
        serve(run_kwh * (energy_kwh > 0))
        too_brief = ~running & (energy_kwh < np.minimum(run_kwh, most_kwh) - DUST_KWH)
        energy_kwh[too_brief & (vital_kwh <= DUST_KWH)] = 0

    # Below its least power a charger runs for the first part of the slot, and then stops.
    steady = energy_kwh >= np.maximum(least_kwh * loads.presence(0) - DUST_KWH, DUST_KWH)
    floor_kwh = np.maximum(least_kwh * loads.presence(0), vital_kwh * site.called)
    if site.called and np.minimum(claims.ranked[-1], most_kwh).sum() >= room_kwh[0] - DUST_KWH:
        floor_kwh = energy_kwh  # what a full site sheds is lost to the cars yet to come
    # A call can come at any second, and must not find a car gone.
    stays = (loads.arrival <= elapsed) & (loads.departure >= 1)
    offers = _offers(
        site,
        product,
        loads,
        quote,
        energy_kwh,
        floor_kwh,
        room_kwh[0] - energy_kwh.sum(),
        (steady | (site.least_kwh == 0)) & (stays | (not site.called)),
    )
    return Orders(
        energy_kwh, *offers, np.minimum(vital_kwh, energy_kwh), np.where(steady, began, np.nan)
    )


def _in_turns(
    energy_kwh: Floats, whole_kwh: Floats, loads: Loads, order: Ints, room_kwh: Floats
) -> Floats:
    """If the loads below their least power cannot all run at once, some run and the rest wait.

    That is done only where it leaves no load short.
    """
    under = order[((energy_kwh > 0) & (energy_kwh < whole_kwh - DUST_KWH))[order]]
    if energy_kwh.sum() + (whole_kwh - energy_kwh)[under].sum() <= room_kwh[0]:
        return energy_kwh
    packed_kwh, claim_kwh = energy_kwh.copy(), np.zeros((1, len(energy_kwh)))
    packed_kwh[under] = 0
    lucky = under[whole_kwh[under].cumsum() <= room_kwh[0] - packed_kwh.sum()]
    packed_kwh[lucky], claim_kwh[0, lucky] = whole_kwh[lucky], flat_out(loads)[lucky]
    _kernels.serve(
        claim_kwh, loads.need_kwh / loads.slot_kwh, loads.slot_kwh, energy_kwh.sum(), packed_kwh
    )

    def short_kwh(drawn_kwh: Floats) -> float:
        """What cannot be placed in the later slots."""
        return float(
            _kernels.due_now(
                *loads._replace(need_kwh=loads.need_kwh - drawn_kwh)[:4], room_kwh
            ).sum()
        )

    return packed_kwh if short_kwh(packed_kwh) <= short_kwh(energy_kwh) + DUST_KWH else energy_kwh


def _offers(
    site: Site,
    product: Product,
    loads: Loads,
    quote: Quote,
    energy_kwh: Floats,
    floor_kwh: Floats,
    spare_kwh: float,
    able: Bools,
) -> tuple[Floats, Floats, Floats]:
    """The up and down reserve to offer, and how much of the latter can be delivered."""
    cap_kwh = loads.presence(0) * loads.slot_kwh
    up_kwh, down_kwh = product.offers(quote, energy_kwh, cap_kwh, loads.need_kwh)
    up_kwh = np.clip(energy_kwh - floor_kwh, 0, up_kwh)
    if site.called:
        down_kwh = np.clip(loads.need_kwh - energy_kwh, 0, down_kwh)
    up_kwh, down_kwh = up_kwh * able, down_kwh * able
    if product is not Product.UP_DOWN:
        up_kwh = down_kwh = np.minimum(up_kwh, down_kwh)
    able_kwh = np.clip(cap_kwh - energy_kwh, 0, down_kwh)
    if able_kwh.sum() > max(spare_kwh, 0):
        able_kwh *= max(spare_kwh, 0) / able_kwh.sum()
    if product is Product.UNRESERVED:
        return up_kwh, down_kwh, able_kwh
    return up_kwh if product is Product.UP_DOWN else able_kwh, able_kwh, able_kwh
