"""Keeps the export limit, though a car may draw less than it is allowed to."""

from collections.abc import Mapping

from kilowait.live.outlets import Outlets
from kilowait.live.setpoints import Reason, Setpoint


def surely_drawn_kw(setpoints: Mapping[str, Setpoint], outlets: Outlets, now_s: float) -> float:
    """What the cars that charge can be counted on to take."""
    likely_kw = {outlet.session_id: outlet.likely_kw(now_s) for outlet in outlets}
    return sum(
        max(min(setpoint.power_kw, likely_kw.get(id, setpoint.power_kw)), 0)
        for id, setpoint in setpoints.items()
    )


def within_export_room(setpoints: dict[str, Setpoint], room_kw: float) -> dict[str, Setpoint]:
    """`setpoints` without the orders to feed back that do not fit into `room_kw`."""
    stopped = {}
    for id, setpoint in setpoints.items():
        if 0 < -setpoint.power_kw <= room_kw + 1e-6:
            room_kw += setpoint.power_kw
        elif setpoint.power_kw < 0:
            stopped[id] = setpoint._replace(power_kw=0.0, energy_kwh=0.0, reason=Reason.WAITING)
    return setpoints | stopped
