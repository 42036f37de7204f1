"""The OpenADR events that have been sent to the service, and the prices that follow from them."""

from kilowait._support.clock import DAY_S
from kilowait.live.controller import Controller
from kilowait.live.prices import AHEAD_DAYS, KEPT_DAYS, Kind
from kilowait.prices.grid import Interval
from kilowait.readers.openadr import Event, Window, prices_of

_MOST_EVENTS = 200


class Events:
    """Those of one kind of price. The ones with an id are remembered until a restart."""

    def __init__(self, kind: Kind, controller: Controller) -> None:
        self._kind: Kind = kind
        self._controller = controller
        self._by_id: dict[str, Event] = {}

    def prices(self, events: list[Event]) -> list[Interval]:
        """The prices that these events give."""
        # The window moves only once a day, so that a repeated event is cut at the same times.
        now_s = self._controller.now()
        today_s = now_s // DAY_S * DAY_S
        from_s, until_s = today_s - (KEPT_DAYS - 1) * DAY_S, today_s + AHEAD_DAYS * DAY_S
        return prices_of(events, Window(from_s, until_s, now_s))

    def add(self, events: list[Event]) -> int:
        """Take new or changed events, and return how many prices that has changed."""
        received = [self._as_received(event) for event in events if event.has_prices]
        ids = {str(event.id) for event in events if event.id}
        return self._change([e for id, e in self._by_id.items() if id in ids], received)

    def delete(self, event: Event) -> int:
        """Withdraw an event. What it has covered of the others holds again."""
        return self._change([self._by_id.get(str(event.id), self._as_received(event))], [])

    def _change(self, gone: list[Event], new: list[Event]) -> int:
        controller, gone_ids = self._controller, {str(event.id) for event in gone}
        kept = [event for id, event in self._by_id.items() if id not in gone_ids]
        before, after = self.prices([*kept, *gone]), self.prices([*kept, *new])
        currency = next((event.currency for event in new), None)
        count = controller.add_prices(self._kind, after, currency)
        count += controller.withdraw_prices(self._kind, set(before) - set(after))
        remembered = [event for event in [*kept, *new] if event.id and self._is_to_come(event)]
        self._by_id = {str(event.id): event for event in remembered[-_MOST_EVENTS:]}
        return count

    def _as_received(self, event: Event) -> Event:
        """One that starts at once does so when it first comes."""
        known = self._by_id.get(str(event.id))
        since_s = known.created_date_time if known else self._controller.now()
        return event.model_copy(update={"created_date_time": since_s})

    def _is_to_come(self, event: Event) -> bool:
        return any(end_s > self._controller.now() for _, end_s, _ in self.prices([event]))
