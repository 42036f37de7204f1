"""The tables of the service's settings. `kilowait.toml.in` explains each key."""

import logging
from datetime import time
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from kilowait._support import clock
from kilowait.control.departures.readiness import USUAL_READINESS, read_readiness
from kilowait.prices.products import PayRule, Product
from kilowait.readers.weekly import read_weekly_times
from kilowait.site.circuits import MOST_AMPS_OF_ONE_PHASE, Switchboard, read_wiring
from kilowait.site.commitment import CommitmentTerms
from kilowait.site.two_way import USUAL_EFFICIENCY, USUAL_WEAR, Battery, Losses

FILE_NAME = "kilowait.toml"
# IEC 61851 allows no charging current below this.
MIN_AMPS = 6
LEAST_PASSWORD_LENGTH = 16
NAME_PATTERN = r"^[\w.\-]{1,48}$"
_MOST_LIKE_CHARGERS = 1000

log = logging.getLogger("kilowait")

Positive = Annotated[float, Field(gt=0, le=1e6)]
Minutes = Annotated[float, Field(ge=0, le=1440)]
ChargerName = Annotated[str, Field(pattern=NAME_PATTERN)]
Topic = Annotated[str, Field(pattern=r"^[\w.\-]+(/[\w.\-]+)*$", max_length=100)]
Timezone = Annotated[str, AfterValidator(lambda name: clock.zone(name).key)]
BatteryKwh = Annotated[float, Field(gt=0, le=2000)]
Readiness = Annotated[float, AfterValidator(partial(read_readiness, "it"))]


def _whole_percent(percent: float) -> float:
    if 0 < percent < 1:
        raise ValueError("It looks like a share. Give a percent, such as 80")
    return percent


def _checked_wiring(wiring: str) -> str:
    read_wiring("it", wiring)
    return wiring


def _time_or_weekdays(given: object) -> time | str:
    if isinstance(given, str) and "=" in given:
        read_weekly_times("it", given)
        return given
    try:
        return TypeAdapter(time).validate_python(given).replace(tzinfo=None)
    except ValidationError:
        raise ValueError('Write it like "07:00", or like "Mon-Fri=07:00,Sat-Sun=10:00"') from None


Percent = Annotated[float, Field(ge=0, le=100), AfterValidator(_whole_percent)]
WiringText = Annotated[str, AfterValidator(_checked_wiring)]
Departure = Annotated[time | str, BeforeValidator(_time_or_weekdays)]


class Section(BaseModel):
    """A table of the file. Unknown keys are refused, so a misspelt limit cannot go unnoticed."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Server(Section):
    """Where the service listens, and the secrets that protect it."""

    token: SecretStr = Field(min_length=16)
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
    certificate: Path | None = None
    private_key: Path | None = None


class MarketTerms(Section):
    """How the site's prices are set, and when they become known."""

    timezone: Timezone = "UTC"
    slot_minutes: Literal[5, 10, 15, 20, 30, 60] = 15
    price_known: Literal["before", "after", "day-ahead"] = "before"
    published_at: time = time(13, 30)
    reserve: Product = Product.NONE
    reserve_pay: PayRule = PayRule.PAPER
    stale_minutes: Minutes = 60
    currency: str | None = Field(default=None, pattern=r"^[A-Z]{3}$")
    tariff: Path | None = None  # It is found from the state folder.


class Commitment(Section):
    """With this table, reserve is sold only in the hourly amounts that were awarded."""

    min_kw: float = Field(default=CommitmentTerms().min_kw, ge=0, le=1e6)
    share: float = Field(default=CommitmentTerms().share, ge=0, le=0.99)
    penalty: float = Field(default=CommitmentTerms().penalty, ge=0, le=100)
    closes: time = CommitmentTerms().closes
    min_price: float | None = Field(default=None, ge=0, le=1e6)


class Needs(Section):
    """What a car needs by default. A driver's keys go before a charger's, and those the site's."""

    departure: Departure | None = None
    firm: bool | None = None  # whether that departure holds even if departures are learned
    energy_kwh: Positive | None = None
    until_full: bool | None = None
    min_kwh: float | None = Field(default=None, ge=0, le=1e6)
    battery_kwh: BatteryKwh | None = None
    target_percent: Percent | None = None
    min_percent: Percent | None = None
    discharge_kw: float | None = Field(default=None, ge=0, le=1e6)  # above 0, its owner opts in
    depth_kwh: float | None = Field(default=None, ge=0, le=1e6)


class SiteTerms(Needs):
    """The site's power limit, how it treats departures, and the needs that a car has by default."""

    limit_kw: Positive | str | None = None
    limit_amps: Positive | None = None
    volts: Positive = 230
    circuits: dict[str, Positive] = {}
    known_tags_only: bool = False
    min_kw: float = Field(default=1.38, ge=0)
    min_run_minutes: Minutes = 0
    energy_kwh: Positive = 20
    departure: Departure = time(7)
    departures: Literal["stated", "learned"] = "stated"
    readiness: Readiness = USUAL_READINESS
    efficiency: float = Field(default=USUAL_EFFICIENCY, gt=0, le=1)
    wear: float = Field(default=USUAL_WEAR, ge=0, le=1e6)
    export_limit_kw: float | None = Field(default=None, ge=0, le=1e6)

    @property
    def losses(self) -> Losses:
        """Those of a car that feeds back."""
        return Losses(round_trip=self.efficiency**2, wear=self.wear)

    @property
    def is_limited(self) -> bool:
        """Whether its chargers share any limit."""
        return self.limit_kw is not None or self.limit_amps is not None

    @property
    def switchboard(self) -> Switchboard | None:
        """Its limits in amps, if it has any."""
        if self.limit_amps is None:
            return None
        return Switchboard(self.limit_amps, self.volts, self.circuits)


class Profiles(Section):
    """The timing of the charging profiles that are sent to chargers."""

    min_interval_minutes: Minutes = 10
    valid_minutes: float = Field(default=60, ge=10, le=1440)
    margin_minutes: Minutes = 10


class Charger(Needs):
    """One charger. `max_kw` is the power of each of its connectors."""

    protocol: Literal["ocpp", "mqtt"] = "ocpp"
    password: SecretStr = SecretStr("")
    weak_password: bool = False
    max_kw: Positive
    phases: Literal[1, 2, 3] = 1
    wiring: WiringText | None = None
    circuit: str | None = None
    volts: Positive = 230
    connectors: int = Field(default=1, ge=1, le=16)
    remote_start: bool = False
    on_off: bool = False  # whether it can only be switched
    regulation: bool | None = None  # whether it gets the signal; by default if it speaks OCPP 2.1
    two_way: bool = False  # whether it may let a car feed back

    @property
    def has_guessed_phases(self) -> bool:
        """Whether the settings do not give its phases, and one could hardly carry its power."""
        is_given = self.wiring is not None or "phases" in self.model_fields_set
        return not is_given and 1000 * self.max_kw / self.volts > MOST_AMPS_OF_ONE_PHASE

    @cached_property
    def phase_count(self) -> int:
        """How many phases it has. To guess three is the safe side, as that sends fewer amps."""
        if self.wiring:
            return len(read_wiring("wiring", self.wiring))
        return 3 if self.has_guessed_phases else self.phases

    @property
    def kw_per_amp(self) -> float:
        """The power that one ampere on each phase delivers."""
        return self.phase_count * self.volts / 1000

    @property
    def min_kw(self) -> float:
        """The lowest power at which a car can charge here."""
        return self.max_kw if self.on_off else min(MIN_AMPS * self.kw_per_amp, self.max_kw)


def _one_table_each(tables: object) -> object:
    """Turn a table with a `count` into one for each charger. A list goes round among those."""
    if not isinstance(tables, dict):
        return tables
    chargers: dict[str, object] = {}
    for name, table in tables.items():
        own = {name: table}
        if isinstance(table, dict):
            _check_count(name, table)
        if isinstance(table, dict) and "count" in table:
            numbers = range(table["count"])
            own = {f"{name}-{number + 1}": _of_charger(table, number) for number in numbers}
        if twice := own.keys() & chargers.keys():
            raise ValueError(f"Two tables describe {min(twice)}")
        chargers |= own
    return chargers


def _check_count(name: str, table: dict[str, object]) -> None:
    count = table.get("count", 1)
    if not isinstance(count, int) or not 1 <= count <= _MOST_LIKE_CHARGERS:
        raise ValueError(f"{name}.count must be from 1 to {_MOST_LIKE_CHARGERS}")
    for key, value in table.items():
        if isinstance(value, list) and not (value and "count" in table):
            raise ValueError(f"{name}.{key} is a list, so it needs some values and a count")


def _of_charger(table: dict[str, object], number: int) -> dict[str, object]:
    keys = {key: value for key, value in table.items() if key != "count"}
    return {key: v[number % len(v)] if isinstance(v, list) else v for key, v in keys.items()}


class Driver(Needs):
    """A driver who has needs of their own, and is recognised by an id tag."""

    id_tag: SecretStr


class BatteryTerms(Section):
    """A stationary battery. It rests unless `may_discharge` is set."""

    capacity_kwh: Positive
    max_kw: Positive
    may_discharge: bool = False
    efficiency: float = Field(default=USUAL_EFFICIENCY, gt=0, le=1)
    wear: float = Field(default=USUAL_WEAR, ge=0, le=1e6)
    floor_kwh: float = Field(default=0, ge=0)
    charger: str | None = None  # if it hangs on one, like a car that never leaves

    @property
    def battery(self) -> Battery:
        """What its thresholds depend on."""
        return Battery(**self.model_dump(exclude={"may_discharge", "charger"}))


class Feed(Section):
    """A source of prices that is read again and again. It is a file, a URL or a provider."""

    kind: Literal["real-time", "day-ahead", "reserve"] = "real-time"
    source: SecretStr | None = None  # It is a secret because a URL may contain an API key.
    headers: dict[str, SecretStr] = {}
    provider: str | None = None
    area: str | None = None
    base_url: str | None = None
    token: SecretStr | None = None
    username: SecretStr | None = None
    password: SecretStr | None = None
    # Unless this is given, a provider is asked when its prices are due.
    every_minutes: float = Field(default=5, gt=0)
    exchange_rate: Positive | None = None  # how much of the site's currency one of its own is
    # The rest are the options of the reader.
    location: str | None = None
    unit: str | None = None
    timezone: Timezone | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    columns: dict[Literal["start", "end", "price", "location", "reserve"], str] = {}


class Mqtt(Section):
    """The broker through which Home Assistant sees the site."""

    host: str = Field(min_length=1)
    port: int | None = Field(default=None, ge=1, le=65535)
    username: str | None = None
    password: SecretStr | None = None
    tls: bool = False
    certificate: Path | None = None  # The authority to trust, if it is none of the usual ones.
    prefix: Topic = "kilowait"
    discovery_prefix: Topic = "homeassistant"


class Config(Section):
    """All the settings of one site."""

    version: Literal[1] = 1
    server: Server
    market: MarketTerms = MarketTerms()
    site: SiteTerms = SiteTerms()
    profiles: Profiles = Profiles()
    chargers: Annotated[dict[ChargerName, Charger], BeforeValidator(_one_table_each)] = {}
    drivers: dict[str, Driver] = {}
    feeds: list[Feed] = []
    mqtt: Mqtt | None = None
    commitment: Commitment | None = None
    battery: BatteryTerms | None = None

    @property
    def commitment_terms(self) -> CommitmentTerms | None:
        """The terms on which the site commits its reserve, if it does."""
        return CommitmentTerms(**self.commitment.model_dump()) if self.commitment else None

    @model_validator(mode="after")
    def _check_that_reserve_is_sold(self) -> Self:
        regulates = any(charger.regulation for charger in self.chargers.values())
        if self.market.reserve is Product.NONE and (self.commitment or regulates):
            what = "[commitment]" if self.commitment else "A charger's regulation"
            raise ValueError(f'{what} needs a product. Set market.reserve, such as "headroom"')
        return self
