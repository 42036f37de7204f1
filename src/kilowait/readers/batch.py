"""Batch files: TOML with a table of `backtest` arguments for each run."""

import re
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
)

from kilowait._support.documents import read_toml
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike
from kilowait.prices.fitted import named_or_saved

_MAX_FILE_MB = 1
_FILE_ENDING = re.compile(r"\.[a-z]+$")


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _folder(info: ValidationInfo) -> Path:
    assert isinstance(info.context, Path)
    return info.context


def _from_folder(names: list[str], info: ValidationInfo) -> list[Path]:
    return [_folder(info) / name for name in names]


def _power_or_file(value: float | str, info: ValidationInfo) -> object:
    is_file = isinstance(value, str) and _FILE_ENDING.search(value)
    return _folder(info) / str(value) if is_file else value


def _model(name: str, info: ValidationInfo) -> object:
    return named_or_saved(name, _folder(info))


File = Annotated[str, AfterValidator(lambda name, info: _folder(info) / name)]
Files = Annotated[list[str], BeforeValidator(_as_list), AfterValidator(_from_folder)]
Power = Annotated[float | str, AfterValidator(_power_or_file)]


class Run(BaseModel):
    """The keys of one run. The defaults and the ranges are those of `backtest`."""

    model_config = ConfigDict(extra="forbid", strict=True)

    prices: Files | None = None
    sessions: Files | None = None
    fleet: File | None = None
    policies: Annotated[list[str], BeforeValidator(_as_list)] | None = None
    start: date | datetime | str | None = None
    end: date | datetime | str | None = None
    day_ahead: Files | None = None
    reserve_prices: Files | None = None
    forecast: Files | None = None
    published_at: time | str | None = None
    price_known: str | None = None
    model: Annotated[str, AfterValidator(_model)] | None = None
    reserve: str | None = None
    reserve_pay: str | None = None
    commit: bool | None = None
    commit_min_kw: float | None = None
    commit_share: float | None = None
    commit_penalty: float | None = None
    commit_by: time | str | None = None
    commit_min_price: float | None = None
    shortfall_price: float | None = None
    efficiency: float | None = None
    departures: str | None = None
    readiness: float | None = None
    sweep_readiness: Annotated[list[float], BeforeValidator(_as_list)] | None = None
    min_kwh: float | None = None
    two_way: bool | None = None
    discharge_kw: float | None = None
    depth_kwh: float | None = None
    wear: float | None = None
    round_trip: float | None = None
    battery_kwh: float | None = None
    export_limit: float | None = None
    tariff: File | None = None
    solar: Power | None = None
    site_limit: Power | None = None
    building_load: Power | None = None
    limit_amps: float | None = None
    volts: float | None = None
    circuits: str | None = None
    sweep_limits: Annotated[list[float], BeforeValidator(_as_list)] | None = None
    regulation_signal: Files | None = None
    response_seconds: float | None = None
    step_amps: float | None = None
    silent_share: float | None = None
    min_kw: float | None = None
    min_run_minutes: float | None = None
    timezone: str | None = None
    location: str | None = None
    unit: str | None = None
    max_kw: float | None = None
    energy_unit: str | None = None
    duration_unit: str | None = None
    strict: bool | int | None = None
    columns: dict[str, str] | None = None
    date_order: str | None = None
    decimal: str | None = None


def read_runs(path: PathLike) -> dict[str, dict[str, Any]]:
    """The arguments of each run. Keys above the first table are shared by all runs."""
    document = read_toml(path, _MAX_FILE_MB)
    tables = {
        name: table
        for name, table in document.items()
        if isinstance(table, dict) and name != "columns"
    }
    if not tables:
        raise InputError(f"{path} has no runs. Begin each with a line like [north].")
    shared = {key: value for key, value in document.items() if key not in tables}
    return {
        name: _arguments(f"{path}, [{name}]", Path(path).parent, [shared, table])
        for name, table in tables.items()
    }


def _arguments(place: str, folder: Path, tables: list[dict[str, Any]]) -> dict[str, Any]:
    # A key may be spelt as the command's option is, with hyphens.
    given = {key.replace("-", "_"): value for table in tables for key, value in table.items()}
    try:
        run = Run.model_validate(given, context=folder)
    except ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        if fault["type"] == "extra_forbidden":
            cause = f"{key} is not a key of a run. Use some of: {', '.join(Run.model_fields)}"
        else:
            cause = f"{key} is {given[key]!r}. {fault['msg'].removeprefix('Value error, ')}"
        raise InputError(f"{place}: {cause.rstrip('.')}.") from None
    return {key: getattr(run, key) for key in given}
