"""What came of committing reserve a day ahead."""

import math
from dataclasses import dataclass
from typing import Self

from kilowait.simulate.run import Run


@dataclass(frozen=True)
class CommitmentResult:
    """What one policy promised and held.

    Attributes
    ----------
    hours
        In how many hours it had promised any reserve.
    held_share
        The share of the promised reserve that it held, or None if it promised none.
    penalty
        What the rest cost. It is already taken off `reserve_revenue`.
    best_hour_kw
        What it would promise in the best hour of a usual day, if the market took any size.
    sessions_a_day, sessions_a_day_needed
        The size of this fleet, and that of a like fleet whose best hour reaches the market's
        minimum. The second is None if the fleet never had any reserve to promise.
    min_price
        What the offer of a usual day asked for a MW and an hour.
    """

    hours: float
    held_share: float | None
    penalty: float
    best_hour_kw: float
    sessions_a_day: float
    sessions_a_day_needed: int | None
    min_price: float

    @classmethod
    def of(cls, run: Run) -> Self:
        """That of a run under a commitment."""
        terms, steps, loads = run.site.commitment, run.site.steps, run.rows.loads
        committed_kw, best_hour_kw = run.reserve.committed_kw, run.reserve.best_hour_kw or 0.0
        assert terms is not None
        assert committed_kw is not None
        committed_kwh = float(committed_kw.sum() * steps.slot_hours)
        sessions_a_day = loads.size / max(len(loads.slots) / steps.slots_a_day, 1)
        needed = math.ceil(sessions_a_day * terms.min_kw / best_hour_kw) if best_hour_kw else None
        return cls(
            hours=float(committed_kw.any(axis=1).sum() * steps.slot_hours),
            held_share=1 - float(run.not_held_kwh().sum()) / committed_kwh
            if committed_kwh
            else None,
            penalty=float(run.penalties().sum()),
            best_hour_kw=best_hour_kw,
            sessions_a_day=sessions_a_day,
            sessions_a_day_needed=needed,
            min_price=run.reserve.min_price,
        )
