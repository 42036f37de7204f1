"""Feeding back, as far as it is safe. It comes after all charging has been shared out.

A load feeds back only if it draws nothing, stays above its floor, and can still finish. Together
the loads keep the export limit and the circuits, and leave no load short under a limit or a cap.
"""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator import guard
from kilowait.control.allocator.sharing import Shares, urgency_of
from kilowait.control.observation import Observation
from kilowait.control.strategy import Request
from kilowait.site.loads import DUST_KWH

# If feeding back would leave too little room later, these shares of it are tried in turn.
_SHARES_TO_TRY = (1.0, 0.5, 0.25)


def fed_kwh(
    request: Request, observation: Observation, drawn_kwh: Floats, must_run_kwh: Floats
) -> Floats:
    """What each load feeds back in this step, beside what the others draw."""
    discharge, losses, loads = observation.discharge, observation.site.losses, observation.loads
    if discharge is None or losses is None or not np.any(request.discharge_kw):
        return np.zeros(loads.size)
    largest_need_kwh = np.minimum(discharge.depth_kwh, loads.deliverable_kwh(slot=1))
    most_kwh = np.minimum(
        np.minimum(request.discharge_kw, discharge.max_kw) * observation.hours,
        (largest_need_kwh - loads.need_kwh) * losses.round_trip,
    )
    is_free = (drawn_kwh + must_run_kwh <= DUST_KWH) & (most_kwh > DUST_KWH)
    if not is_free.any():
        return np.zeros(loads.size)
    most_kwh = np.where(is_free, most_kwh, 0)
    room_kwh = max(observation.export_room_kwh + drawn_kwh.sum(), 0)
    # Those with the most time to spare go first.
    shares = Shares(room_kwh, most_kwh, -urgency_of(loads), loads.slot_kwh, observation.circuits)
    shares.raise_to(most_kwh)
    if not observation.site.is_limited and request.cap_kw is None:
        return shares.given

    capacity_kwh, left_kwh = observation.capacity_within(request.cap_kw), loads.need_kwh - drawn_kwh
    for share in _SHARES_TO_TRY:
        need_kwh = left_kwh + share * shares.given / losses.round_trip
        if guard.fits_later(observation, need_kwh, capacity_kwh):
            return share * shares.given
    return np.zeros(loads.size)
