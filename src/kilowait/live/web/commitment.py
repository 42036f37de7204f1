"""The routes of a day-ahead commitment."""

from datetime import date, datetime

from fastapi import APIRouter
from pydantic import BaseModel, Field

from kilowait._support import clock
from kilowait._support.errors import InputError
from kilowait.control.commitments import asked_price
from kilowait.live.controller import Controller
from kilowait.live.reserve import CommitmentLog
from kilowait.live.web.schemas import Request, Stored, Time
from kilowait.prices.products import Product, UpDown

_MOST_DAYS_AHEAD = 7
_TOO_SMALL = "No hour is worth the minimum size. Pool the fleet, and lower commitment.min_kw."
_NO_PAST = "An offer needs three similar days on which the cars had reserve to sell."


class HourOfReserve(Request):
    """The reserve of the hour from `start` on."""

    start: Time
    up_kw: float = Field(ge=0, le=1e6)
    down_kw: float = Field(ge=0, le=1e6)


class DayOffer(BaseModel):
    """What the fleet can promise for a day."""

    day: date
    closes: datetime = Field(description="When the auction for that day closes.")
    hours: list[HourOfReserve]
    min_price: float = Field(
        description="The least pay to ask for a MW and an hour, before an intermediary's share. "
        "Under up-down it holds for each direction, and otherwise for the two together. "
        "Unless the settings fix it, it follows the energy prices, and means nothing without them."
    )
    best_hour_kw: float = Field(description="The largest amount, if the market took any size.")
    note: str | None = Field(description="Why there is nothing to offer, if so.")


def add_routes(api: APIRouter, controller: Controller) -> None:
    """Add them to the routes under /v1."""

    @api.get("/commitment/offer")
    async def get_offer() -> DayOffer:
        """Get the hourly amounts to offer in the next day-ahead auction that is open."""
        commitments, now_s = _log_of(controller).commitments, controller.now()
        day = commitments.next_day(now_s)
        offers = commitments.offer(day, now_s)
        best_hour_kw = max(max(offer.without_minimum_kw) for offer in offers)
        snapshot, product = controller.book.snapshot(now_s), controller.config.market.reserve
        note = None
        if not any(any(offer.amount_kw) for offer in offers):
            note = _TOO_SMALL if best_hour_kw else _NO_PAST
        return DayOffer(
            day=day,
            closes=clock.moment(int(commitments.closes_s(day)), "UTC"),
            hours=[_hour(offer.start_s, offer.amount_kw) for offer in offers],
            min_price=asked_price(commitments.terms, product, snapshot.market, snapshot.slot),
            best_hour_kw=best_hour_kw,
            note=note,
        )

    @api.post("/commitment/awards")
    async def add_awards(hours: list[HourOfReserve]) -> Stored:
        """Add or correct the hours that the market has awarded. The fleet then holds them."""
        log = _log_of(controller)
        for hour in hours:
            _check(hour, controller)
        by_hour_kw = {int(x.start.timestamp()): UpDown(x.up_kw, x.down_kw) for x in hours}
        if len(by_hour_kw) < len(hours):
            raise InputError("An hour has two awards. Give one for each, with their sum.")
        stored = log.award(by_hour_kw, controller.now())
        controller.changed.set()
        return Stored(stored=stored)

    @api.get("/commitment/awards")
    async def list_awards() -> list[HourOfReserve]:
        """List the awarded hours that are not over."""
        awarded_kw, since_s = _log_of(controller).commitments.awarded_kw, controller.now()
        return [
            _hour(start_s, awarded_kw[start_s])
            for start_s in sorted(awarded_kw)
            if start_s + clock.HOUR_S > since_s and _begins_an_hour(start_s, controller)
        ]


def _log_of(controller: Controller) -> CommitmentLog:
    if controller.commitment_log is None:
        raise InputError("This site makes no commitments. Add [commitment] to its settings.")
    return controller.commitment_log


def _hour(start_s: int, amount_kw: UpDown) -> HourOfReserve:
    start = clock.moment(start_s, "UTC")
    return HourOfReserve(start=start, up_kw=amount_kw.up, down_kw=amount_kw.down)


def _begins_an_hour(time_s: float, controller: Controller) -> bool:
    local = datetime.fromtimestamp(time_s, clock.zone(controller.config.market.timezone))
    return not (local.minute or local.second or local.microsecond)


def _check(hour: HourOfReserve, controller: Controller) -> None:
    start_s, when = hour.start.timestamp(), hour.start.isoformat()
    if not _begins_an_hour(start_s, controller):
        raise InputError(f"{when} is not the start of an hour. Give one award for each hour.")
    if not -clock.DAY_S <= start_s - controller.now() <= _MOST_DAYS_AHEAD * clock.DAY_S:
        raise InputError(f"{when} is over a day ago, or over a week ahead. Check its date.")
    product = controller.config.market.reserve
    if product is not Product.UP_DOWN and hour.up_kw != hour.down_kw:
        raise InputError(f"{product} reserve is the same both ways. Give equal amounts for {when}.")
