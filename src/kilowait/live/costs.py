"""Notes when each car draws its energy, and so tells what a session costs and saves."""

from collections.abc import Iterable, Sequence

import numpy as np

from kilowait._support.clock import DAY_S, HOUR_S
from kilowait.control.expected_schedule import Run
from kilowait.live.faults import Faults
from kilowait.live.paid_prices import PaidPrices
from kilowait.live.store import Cost, Draw, Session, Store

_EVERY_S = 300  # No price holds for less.
# Prices may come late or be corrected, so a cost becomes final only this long after the session.
_FINAL_AFTER_S = DAY_S


class CostLog:
    """The draws of the sessions whose costs are not final, and the costs of the others."""

    def __init__(self, store: Store, faults: Faults, sessions: Iterable[Session]) -> None:
        self._store = store
        self._faults = faults
        self._unsaved: list[Draw] = []
        self._noted_s = 0.0
        self._latest = {session.id: self._before_the_restart(session) for session in sessions}

    def note(self, sessions: Iterable[Session], prices: PaidPrices, now_s: float) -> None:
        """Note what the open sessions have drawn, if that is due."""
        if now_s // _EVERY_S == self._noted_s // _EVERY_S:
            return
        is_new_hour, self._noted_s = now_s // HOUR_S != self._noted_s // HOUR_S, now_s
        self._latest = {session.id: self._note_draw(session, now_s) for session in sessions}
        self.save()
        if is_new_hour:
            ended = self._store.sessions_with_draws(ended_before_s=now_s - _FINAL_AFTER_S)
            costs = {session.id: self.cost(session, prices, now_s) for session in ended}
            with self._faults.despite_failed_writes():
                self._store.save_costs(costs)

    def note_ends(self, sessions: Iterable[Session]) -> None:
        """Note the last draw of each of these open sessions that is ending."""
        for session in sessions:
            if session.ended_s:
                self._note_draw(session, session.ended_s)
                self.save()

    def save(self) -> None:
        """Write the draws. If that fails, they are written with the next."""
        with self._faults.despite_failed_writes():
            self._store.save_draws(self._unsaved)
            self._unsaved.clear()

    def cost(
        self, session: Session, prices: PaidPrices, now_s: float, planned: Sequence[Run] = ()
    ) -> Cost:
        """The cost of all that a session has drawn, and of what is `planned` for it."""
        if session.ended_s and (final := self._store.cost(session.id)):
            return final._replace(currency=final.currency or prices.currency)
        draws = self._store.draws(session.id) + [d for d in self._unsaved if d.id == session.id]
        if session.ended_s and session.delivered_kwh and not draws:
            return Cost()  # It is from before costs were kept.
        times_s, delivered_kwh = _curve(session, draws, session.ended_s or now_s)
        for run in planned:
            times_s += [max(run.start_s, times_s[-1]), run.end_s]
            delivered_kwh += [delivered_kwh[-1], delivered_kwh[-1] + run.energy_kwh]

        energy_kwh = max(delivered_kwh[-1] - session.refill_kwh, 0)
        full_s = session.arrival_s + HOUR_S * energy_kwh / session.max_kw
        at_once_s = np.array(
            [session.arrival_s, min(full_s, max(times_s[-1], session.arrival_s + 1))]
        )
        paid = prices.cost_of(np.array(times_s), np.array(delivered_kwh))
        return Cost(
            cost=None if paid is None else paid - session.earned,
            cost_at_once=prices.cost_of(at_once_s, np.array([0, energy_kwh])),
            currency=prices.currency,
        )

    def _note_draw(self, session: Session, now_s: float) -> Draw:
        before = self._latest.get(session.id) or Draw(session.id, 0, session.arrival_s, 0)
        draw = Draw(session.id, min(before.until_s, now_s), now_s, session.delivered_kwh)
        if draw.delivered_kwh != before.delivered_kwh:
            self._unsaved.append(draw)
        return draw

    def _before_the_restart(self, session: Session) -> Draw:
        """The last draw of an open session, with its end moved up to when the service stopped.

        Energy that shows only after the restart is then spread over the time without the service.
        """
        draws = self._store.draws(session.id)
        if not draws:
            waited_until_s = 0 if session.delivered_kwh else session.metered_s or 0
            return Draw(session.id, 0, max(session.arrival_s, waited_until_s), 0)
        last_read_s = (session.metered_s or 0) - _EVERY_S
        return draws[-1]._replace(until_s=max(draws[-1].until_s, last_read_s))


def _curve(session: Session, draws: list[Draw], end_s: float) -> tuple[list[float], list[float]]:
    """Some times up to `end_s`, and the energy that had been drawn by each."""
    times_s, delivered_kwh = [min(session.arrival_s, end_s)], [0.0]
    last = Draw(session.id, end_s - _EVERY_S, end_s, session.delivered_kwh)
    for draw in (*draws, last):
        from_s = min(max(draw.from_s, times_s[-1]), draw.until_s - 1)
        times_s += [from_s, draw.until_s]
        delivered_kwh += [delivered_kwh[-1], draw.delivered_kwh]
    # A meter may show that less was drawn than had been assumed.
    corrected_kwh = np.minimum.accumulate(delivered_kwh[::-1])[::-1]
    in_order_s = np.minimum.accumulate(times_s[::-1])[::-1]  # The clock may have stepped back.
    return in_order_s.tolist(), corrected_kwh.tolist()
