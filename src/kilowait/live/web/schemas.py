"""The bodies of the API's requests and answers. Times have an offset, and prices are per MWh."""

import math
from datetime import UTC, datetime
from typing import Annotated, Any, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from kilowait._support.errors import InputError
from kilowait.live.config import BatteryKwh, Percent, WiringText
from kilowait.live.controller import Controller
from kilowait.live.needs import CarNeeds
from kilowait.live.prospects import Prospects
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.live.store import Session

Id = Annotated[str, Field(min_length=1, max_length=128)]
Kwh = Annotated[float, Field(ge=0, le=1e6)]
Kw = Annotated[float, Field(ge=0.01, le=1e6)]
Price = Annotated[float, Field(ge=-1e9, le=1e9)]
_EARLIEST = datetime(2000, 1, 1, tzinfo=UTC)
_LATEST = datetime(2200, 1, 1, tzinfo=UTC)
Time = Annotated[AwareDatetime, Field(gt=_EARLIEST, lt=_LATEST)]


class Request(BaseModel):
    """The body of a request. Unknown fields and numbers that are not finite are refused."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class PriceRow(Request):
    """The price of one interval, per MWh."""

    start: Time
    minutes: int = Field(ge=1, le=1440)
    price: Price


class SessionChange(Request):
    """Changes to a session. A field that is left out keeps its value."""

    departure: Time | None = None
    firm: bool | None = Field(
        None,
        description="Where departures are learned, whether the departure is still met for certain. "
        "One that you give is firm, unless this is false.",
    )
    energy_kwh: Kwh | None = Field(None, description="The whole need, with what has been drawn.")
    min_kwh: Kwh | None = Field(None, description="This part of the need is drawn at once.")
    until_full: bool | None = Field(None, description="Charge until the car takes no more.")
    is_full: bool | None = Field(None, description="Say so when a car without OCPP takes no more.")
    battery_kwh: BatteryKwh | None = Field(None, description="Each percent needs it.")
    soc_percent: Percent | None = Field(None, description="The state of charge now.")
    target_percent: Percent | None = Field(None, description="It takes the place of energy_kwh.")
    min_percent: Percent | None = Field(None, description="It takes the place of min_kwh.")
    max_kw: Kw | None = None
    charge_now: bool | None = None
    can_regulate: bool | None = Field(None, description="If false, it offers no reserve.")
    discharge_kw: float | None = Field(
        None, ge=0, le=1e6, description="Above 0, it may feed back so much, and offers no reserve."
    )
    depth_kwh: Kwh | None = Field(
        None, description="How far below its charge on arrival it may go."
    )

    def asked(self) -> dict[str, Any]:
        """What was given, as fields of a `Session`."""
        renamed = {"departure", "firm"}
        asked = self.model_dump(
            include=set(SessionChange.model_fields) - renamed, exclude_none=True
        )
        if self.departure:
            asked |= {"departure_s": self.departure.timestamp(), "is_firm": True}
        return asked if self.firm is None else asked | {"is_firm": self.firm}

    def apply_to(self, session: Session, controller: Controller) -> Session:
        """Check the changes against an open session, and store them."""
        return controller.sessions.change(controller.needs.as_asked(session, self.asked()))


class NewSession(SessionChange):
    """A car that needs energy by its departure.

    It must have an `energy_kwh`, a `target_percent` or `until_full`. It must have a `departure`,
    unless those are learned. All else comes from the settings of its driver, or of the site.
    """

    id: Id
    arrival: Time | None = Field(None, description="By default, now.")
    max_kw: Kw
    driver: Id | None = Field(None, description="Whose habits and settings the car follows.")
    wiring: WiringText | None = Field(
        None, description="The site's phases that it draws on, like L2."
    )
    circuit: Id | None = None

    def to_session(self, now_s: float, needs: CarNeeds, learns_departures: bool) -> Session:
        """Make the session to store. It arrives at `now_s` unless an arrival was given."""
        if self.departure is None and not learns_departures:
            raise InputError(f"The departure of {self.id!r} is missing. Give it, with an offset.")
        session = Session(
            id=self.id,
            arrival_s=self.arrival.timestamp() if self.arrival else now_s,
            departure_s=math.nan,  # The settings fill in the needs.
            energy_kwh=math.nan,
            max_kw=self.max_kw,
            driver=self.driver,
            wiring=self.wiring,
            circuit=self.circuit,
            user=self.driver and f"driver {self.driver}",
        )
        session = needs.as_asked(needs.by_default(session), self.asked())
        has_percents = session.target_percent is not None and session.soc_percent is not None
        if self.energy_kwh is None and not (has_percents or session.until_full):
            raise InputError(
                f"{self.id!r} has no need. Give energy_kwh, or until_full, or soc_percent and "
                "target_percent."
            )
        return session

    def repeats(self, known: Session) -> bool:
        """Whether this asks for the same as a session that is already stored."""
        asked = self.asked() | {"driver": self.driver}
        asked.pop("soc_percent", None)  # It moves on.
        if known.soc_percent is not None and (known.until_full or known.target_percent):
            asked.pop("energy_kwh", None)  # The percents decide it.
        return all(value == getattr(known, field) for field, value in asked.items())


class Reading(Request):
    """A meter reading for one session."""

    delivered_kwh: Kwh = Field(description="All that the session has drawn so far.")
    fed_back_kwh: Kwh | None = Field(None, description="All that it has fed back so far.")
    at: Time | None = Field(None, description="By default, now.")


class Call(Request):
    """A call on the regulation reserve."""

    signal: float = Field(ge=-1, le=1, description="Positive means consume less.")


class SignIn(Request):
    """The token, as the sign-in page sends it."""

    token: str


class Stored(BaseModel):
    """The answer to a request that adds prices or sessions."""

    stored: int = Field(description="How many were new or changed.")


class SessionState(BaseModel):
    """A session and the energy that it has drawn."""

    id: str
    arrival: datetime
    departure: datetime
    ended: datetime | None
    energy_kwh: float
    max_kw: float
    charge_now: bool
    metered_kwh: float
    delivered_kwh: float = Field(description="With what the setpoints add since that reading.")
    charger: str | None
    driver: str | None
    firm: bool = Field(description="If not, the departure is only a hint for the learned one.")
    min_kwh: float
    until_full: bool = Field(description="Then energy_kwh is what the car is expected to take.")
    is_full: bool
    battery_kwh: float | None
    soc_percent: float | None = Field(description="The last state of charge that was given.")
    target_percent: float | None
    min_percent: float | None
    can_regulate: bool
    discharge_kw: float
    depth_kwh: float
    fed_back_kwh: float = Field(description="It draws this again, with the losses, on top.")

    @classmethod
    def of(cls, session: Session) -> Self:
        """Describe a stored session. Pydantic turns its seconds since 1970 into times."""
        renamed = {
            "arrival": session.arrival_s,
            "departure": session.departure_s,
            "ended": session.ended_s,
            "firm": session.is_firm,
        }
        alike = {field: getattr(session, field) for field in cls.model_fields.keys() - renamed}
        return cls.model_validate(alike | renamed)


class Period(BaseModel):
    """A time in which a car charges, or feeds back, without a pause."""

    start: datetime
    end: datetime
    energy_kwh: float


class SessionPlan(BaseModel):
    """What is expected of a car, if prices come as forecast and no other car arrives."""

    id: str
    ready: datetime | None = Field(description="When it is full; null if not by its departure.")
    likely_departure: datetime | None = Field(description="Only where departures are learned.")
    periods: list[Period]
    feeding_back: list[Period]
    cost: float | None = Field(description="Of the whole session; null if a price is missing.")
    saving: float | None = Field(description="Against charging at full power on arrival.")

    @classmethod
    def of(cls, session: Session, prospects: Prospects) -> Self:
        """Describe the plan of a session that has one."""
        plan, cost = prospects.plans[session.id], prospects.cost(session)
        periods, feeding_back = (
            [{"start": run.start_s, "end": run.end_s, "energy_kwh": run.energy_kwh} for run in runs]
            for runs in (plan.runs, plan.feeds)
        )
        times = {"ready": plan.ready_s, "likely_departure": plan.likely_departure_s}
        return cls.model_validate(
            {
                "id": session.id,
                **times,
                "periods": periods,
                "feeding_back": feeding_back,
                "cost": cost.cost,
                "saving": cost.saving,
            }
        )


class CarSetpoint(BaseModel):
    """What one car is to do now, and why."""

    id: str
    power_kw: float = Field(description="It is negative if the car is to feed back.")
    reason: Reason
    energy_kwh: float = Field(description="What it is to draw until this slot ends.")
    reserve_up_kw: float
    reserve_down_kw: float
    price_limit: float | None = Field(description="It charges up to this price, if there is one.")

    @classmethod
    def of(cls, id: str, setpoint: Setpoint) -> Self:
        """Describe the setpoint of the session with this id."""
        fields = setpoint._asdict() | {"id": id, "price_limit": finite(setpoint.price_limit)}
        return cls.model_validate(fields)


class BidStep(BaseModel):
    """One step of the fleet's demand curve."""

    price: float | None = Field(description="It holds at or below this price; null is any price.")
    power_kw: float
    reserve_up_kw: float
    reserve_down_kw: float


class FleetBid(BaseModel):
    """The fleet's demand curve and its reserve offer."""

    steps: list[BidStep] = Field(description="Prices fall. Empty without a model or fresh prices.")
    reserve_up_kw: float = Field(description="On offer now, and safe to call.")
    reserve_down_kw: float


class CalledPowers(BaseModel):
    """The power of each car under a regulation signal, by session id."""

    power_kw: dict[str, float]


def finite(value: float) -> float | None:
    """Return the value, or None if it is infinite or NaN, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else None
