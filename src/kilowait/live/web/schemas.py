"""The bodies of the API's requests and answers. Times have an offset, and prices are per MWh."""

import math
from datetime import UTC, datetime
from typing import Annotated, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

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


class NewSession(Request):
    """A car that needs energy by its departure."""

    id: Id
    arrival: Time | None = Field(None, description="By default, now.")
    departure: Time
    energy_kwh: Kwh
    max_kw: Kw

    def to_session(self, now_s: float) -> Session:
        """Make the session to store. It arrives at `now_s` unless an arrival was given."""
        return Session(
            id=self.id,
            arrival_s=self.arrival.timestamp() if self.arrival else now_s,
            departure_s=self.departure.timestamp(),
            energy_kwh=self.energy_kwh,
            max_kw=self.max_kw,
        )

    def repeats(self, known: Session) -> bool:
        """Whether this asks for the same as a session that is already stored."""
        return (
            self.departure.timestamp() == known.departure_s
            and self.energy_kwh == known.energy_kwh
            and self.max_kw == known.max_kw
        )


class SessionChange(Request):
    """Changes to a session. A field that is left out keeps its value."""

    departure: Time | None = None
    energy_kwh: Kwh | None = Field(None, description="The whole need, with what has been drawn.")
    max_kw: Kw | None = None
    charge_now: bool | None = None


class Reading(Request):
    """A meter reading for one session."""

    delivered_kwh: Kwh = Field(description="All that the session has drawn so far.")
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

    @classmethod
    def of(cls, session: Session) -> Self:
        """Describe a stored session. Pydantic turns its seconds since 1970 into times."""
        return cls.model_validate(
            {
                "id": session.id,
                "arrival": session.arrival_s,
                "departure": session.departure_s,
                "ended": session.ended_s,
                "energy_kwh": session.energy_kwh,
                "max_kw": session.max_kw,
                "charge_now": session.charge_now,
                "metered_kwh": session.metered_kwh,
                "delivered_kwh": session.delivered_kwh,
                "charger": session.charger,
                "driver": session.driver,
            }
        )


class CarSetpoint(BaseModel):
    """What one car is to do now, and why."""

    id: str
    power_kw: float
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
