"""Following a regulation signal: from -1, draw all that was offered, to 1, shed all of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.dispatch import Orders


@dataclass(frozen=True, eq=False)
class Signal:
    """A recorded signal, repeated for as long as it is needed."""

    start_s: int
    step_s: float
    values: Floats

    def during(self, start_s: int, length_s: int) -> Floats:
        """Its values over some time."""
        ticks_s = start_s - self.start_s + np.arange(0, length_s, min(self.step_s, length_s))
        return self.values[(ticks_s // self.step_s).astype(np.int64) % len(self.values)]


class Response(NamedTuple):
    """How a fleet answered, as means over the signal. [kWh, kW times h]"""

    change_kwh: Floats  # [load]
    called_kwh: float
    missed_kwh: float


def respond(orders: Orders, signal: Floats) -> Response:
    """Split each call among the loads, in proportion to what each can give."""
    up_kwh, down_kwh, able_kwh = orders.up_kwh.sum(), orders.down_kwh.sum(), orders.able_kwh.sum()
    shed = np.maximum(signal, 0).mean()
    called_kwh = np.maximum(-signal, 0) * down_kwh
    drawn_kwh = np.minimum(called_kwh, able_kwh).mean()
    change_kwh = orders.able_kwh * (drawn_kwh / able_kwh if able_kwh else 0) - shed * orders.up_kwh
    return Response(change_kwh, shed * up_kwh + called_kwh.mean(), called_kwh.mean() - drawn_kwh)
