"""The service's one settings file."""

import logging
import secrets
import tomllib
from datetime import time
from importlib import resources
from pathlib import Path
from string import Template
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, SecretStr, ValidationError

from kilowait._support import clock
from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait._support.files import read_bytes, write_atomically
from kilowait.prices.products import Product

FILE_NAME = "kilowait.toml"

log = logging.getLogger("kilowait")

Positive = Annotated[float, Field(gt=0, le=1e6)]
Minutes = Annotated[float, Field(ge=0, le=1440)]
Name = Annotated[str, Field(pattern=r"^[\w.\-]{1,48}$")]


class Section(BaseModel):
    """A misspelt key is refused, so that it cannot silently leave a limit unset."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Server(Section):
    token: SecretStr = Field(min_length=16)
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
    certificate: Path | None = None
    private_key: Path | None = None


class MarketTerms(Section):
    timezone: Annotated[str, AfterValidator(lambda name: clock.zone(name).key)] = "UTC"
    slot_minutes: Literal[5, 10, 15, 20, 30, 60] = 15
    price_known: Literal["before", "after", "day-ahead"] = "before"
    published_at: time = time(13, 30)
    reserve: Product = Product.NONE
    stale_minutes: Minutes = 60


class SiteTerms(Section):
    limit_kw: Positive | str | None = None
    min_kw: float = Field(default=1.38, ge=0)
    min_run_minutes: Minutes = 0
    energy_kwh: Positive = 20
    departure: time = time(7)


class Profiles(Section):
    min_interval_minutes: Minutes = 10
    valid_minutes: float = Field(default=60, ge=10, le=1440)
    margin_minutes: Minutes = 10


class Needs(Section):
    energy_kwh: Positive | None = None
    departure: time | None = None


class Charger(Needs):
    password: SecretStr = Field(min_length=16)
    max_kw: Positive
    phases: Literal[1, 2, 3] = 1
    volts: Positive = 230
    connectors: int = Field(default=1, ge=1, le=16)

    @property
    def kw_per_amp(self) -> float:
        """What a current on each phase comes to."""
        return self.phases * self.volts / 1000

    @property
    def min_kw(self) -> float:
        """No car may be given under 6 A a phase (IEC 61851)."""
        return min(6 * self.kw_per_amp, self.max_kw)


class Driver(Needs):
    id_tag: SecretStr


class Feed(Section):
    kind: Literal["real-time", "day-ahead", "reserve"]
    source: SecretStr  # a URL may hold a key
    every_minutes: float = Field(default=5, gt=0)
    location: str | None = None
    unit: str | None = None


class Config(Section):
    """kilowait.toml.in explains each key."""

    version: Literal[1] = 1
    server: Server
    market: MarketTerms = MarketTerms()
    site: SiteTerms = SiteTerms()
    profiles: Profiles = Profiles()
    chargers: dict[Name, Charger] = {}
    drivers: dict[str, Driver] = {}
    feeds: list[Feed] = []


def write_config(folder: Path, timezone: str = "UTC") -> Path:
    """Write the commented file with new secrets, unless it is there."""
    if not (path := folder / FILE_NAME).exists():
        template = Template(resources.files(__package__).joinpath(f"{FILE_NAME}.in").read_text())
        fresh = {"token": secrets.token_urlsafe(24), "password": secrets.token_hex(10)}
        log.warning("A new site: wrote default settings to %s", path)
        write_atomically(path, template.substitute(fresh, timezone=timezone), mode=0o600)
    return path


def read_config(path: Path) -> Config:
    """The settings in `path`. No message repeats a value, since it may be a secret."""
    try:
        return Config.model_validate(tomllib.loads(read_bytes(path, 5).decode("utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: {error}. Mend that line.") from None
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error)} Mend that setting.") from None
