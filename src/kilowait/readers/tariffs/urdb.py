"""Records of the OpenEI Utility Rate Database, as its API returns them."""

import json
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from kilowait._support.arrays import Floats, Ints
from kilowait._support.documents import describe
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, read_bytes
from kilowait.site.tariff import CALENDAR, DemandCharge, Rate, Tariff

_MAX_FILE_MB = 20
# The fields that change a bill, and that kilowait does not model.
_NOT_MODELLED = {
    "coincidentratestructure": "a charge on the demand at the grid's own peak",
    "demandratchetpercentage": "a ratchet on the demand of earlier months",
    "lookbackpercent": "a ratchet on the demand of earlier months",
    "demandreactivepowercharge": "a charge on reactive power",
    "fixedchargeeaaddl": "a fixed charge for each further meter",
    "fueladjustmentsmonthly": "a monthly fuel adjustment",
    "mincharge": "a minimum bill",
    "minmonthlycharge": "a minimum bill",
    "annualmincharge": "a minimum bill",
    "energyattrs": "further terms for energy",
    "demandattrs": "further terms for demand",
    "fixedattrs": "further fixed charges",
}


class _Tier(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    rate: float = 0
    adj: float = 0
    sell: float = 0


Structure = list[Annotated[list[_Tier], Field(min_length=1)]]  # [period][tier]
ByMonth = Field(min_length=12, max_length=12)
ByHour = Annotated[list[NonNegativeInt], Field(min_length=24, max_length=24)]
Schedule = Annotated[list[ByHour], ByMonth]


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    energyratestructure: Structure = []
    energyweekdayschedule: Schedule | None = None
    energyweekendschedule: Schedule | None = None
    demandratestructure: Structure = []
    demandweekdayschedule: Schedule | None = None
    demandweekendschedule: Schedule | None = None
    flatdemandstructure: Structure = []
    flatdemandmonths: Annotated[list[NonNegativeInt], ByMonth] | None = None
    demandunits: str = "kW"
    demandrateunit: str = "kW"
    flatdemandunit: str = "kW"
    demandwindow: float | None = None
    fixedchargefirstmeter: float = 0
    fixedchargeunits: Literal["$/month", "$/day", "$/year"] = "$/month"
    fixedmonthlycharge: float = 0  # the same, in older records
    dgrules: str = ""
    usenetmetering: bool = False  # the same, in older records
    country: str = "USA"

    @property
    def is_net_metered(self) -> bool:
        return self.usenetmetering or self.dgrules == "Net Metering"


def read_urdb(path: PathLike) -> Tariff:
    """The tariff of a file with one record. Its `notes` name each term that is not modelled."""
    fields = _only_record(path)
    try:
        record = _Record.model_validate(fields)
        notes = tuple(f"{path}: {note}" for note in _notes(record, fields))
        tariff = _tariff(str(path), record, notes)
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error)} Download the record again.") from None
    except InputError as error:
        raise InputError(f"{path}: {error} Download the record again.") from None
    return tariff


def _only_record(path: PathLike) -> dict[str, Any]:
    content = read_bytes(path, _MAX_FILE_MB)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}. Save the API's reply as it is.") from None
    records = document.get("items", [document]) if isinstance(document, dict) else document
    if isinstance(records, list) and len(records) != 1:
        raise InputError(f"{path} holds {len(records)} tariffs. Download one, by its label.")
    record = records[0] if isinstance(records, list) else None
    if not isinstance(record, dict) or not any(key.endswith("structure") for key in record):
        raise InputError(f"{path} has no rates. Download the URDB record with detail=full.")
    return record


def _tariff(source: str, record: _Record, notes: tuple[str, ...]) -> Tariff:
    energy_period = _periods(record, "energy")
    energy = record.energyratestructure or [[_Tier()]]
    buying = Rate(spot=0, per_kwh=_prices(energy)[energy_period])
    selling = Rate(spot=0, per_kwh=np.array([tiers[0].sell for tiers in energy])[energy_period])

    per_month, per_day = record.fixedchargefirstmeter or record.fixedmonthlycharge, 0.0
    if record.fixedchargefirstmeter and record.fixedchargeunits == "$/day":
        per_month, per_day = 0.0, record.fixedchargefirstmeter
    elif record.fixedchargefirstmeter and record.fixedchargeunits == "$/year":
        per_month = record.fixedchargefirstmeter / 12
    minutes = int(record.demandwindow or 0) if record.demandwindow in (5, 30, 60) else 15
    by_time_of_use = _demand(record.demandratestructure, _periods(record, "demand"), minutes)
    flat = _demand(record.flatdemandstructure, _flat_periods(record), minutes)
    return Tariff(
        source=source,
        currency="USD",
        buying=buying,
        selling=buying if record.is_net_metered else selling,
        demand=(*by_time_of_use, *flat),
        fixed_per_month=per_month,
        fixed_per_day=per_day,
        notes=notes,
    )


def _demand(structure: Structure, period: Ints, minutes: int) -> list[DemandCharge]:
    """A charge for each period that has a price."""
    return [
        DemandCharge(window=period == number, per_kw=per_kw, interval_minutes=minutes)
        for number, per_kw in enumerate(_prices(structure).tolist())
        if per_kw
    ]


def _prices(structure: Structure) -> Floats:
    """The price of each period, in its first tier."""
    return np.array([tiers[0].rate + tiers[0].adj for tiers in structure], np.float64)


def _periods(record: _Record, kind: Literal["energy", "demand"]) -> Ints:
    """A calendar of the period that applies."""
    periods = len(getattr(record, f"{kind}ratestructure"))
    weekday, weekend = (
        _checked(record, f"{kind}{days}schedule", periods, shape=(12, 24))
        for days in ("weekday", "weekend")
    )
    return np.stack(5 * [weekday] + 2 * [weekend], axis=1).repeat(4, axis=2)


def _flat_periods(record: _Record) -> Ints:
    by_month = _checked(record, "flatdemandmonths", len(record.flatdemandstructure), shape=(12,))
    return np.broadcast_to(by_month[:, None, None], CALENDAR)


def _checked(record: _Record, field: str, periods: int, shape: tuple[int, ...]) -> Ints:
    given = getattr(record, field)
    if periods == 0 or (given is None and periods == 1):
        return np.zeros(shape, np.int64)
    if given is None or np.max(given) >= periods:
        raise InputError(f"{field} is missing, or names a period that has no rate.")
    return np.array(given, np.int64)


def _notes(record: _Record, fields: dict[str, Any]) -> list[str]:
    notes = [
        f"{field} is {what}, which is not in the bill."
        for field, what in _NOT_MODELLED.items()
        if _says_something(fields.get(field))
    ]
    for field in ("energyratestructure", "demandratestructure", "flatdemandstructure"):
        if any(len(tiers) > 1 for tiers in getattr(record, field)):
            notes.append(
                f"{field} has tiers. The bill takes the price of the first for everything."
            )
    for field in ("demandunits", "demandrateunit", "flatdemandunit"):
        if getattr(record, field) != "kW":
            notes.append(f"{field} is {getattr(record, field)}. The bill takes it as kW.")
    if record.demandwindow not in (None, 0, 5, 15, 30, 60):
        notes.append(f"demandwindow is {record.demandwindow:g} minutes. The bill takes 15.")
    if record.country != "USA":
        notes.append(f"country is {record.country}. The bill takes the prices as USD all the same.")
    if not any(tiers[0].rate + tiers[0].adj for tiers in record.energyratestructure):
        notes.append("energyratestructure has no price, so energy is free in the bill.")
    if record.is_net_metered:
        notes.append("It has net metering. Exports earn the buying price, with no yearly cap.")
    elif record.dgrules:
        notes.append(f"dgrules is {record.dgrules}. Exports earn each period's sell price, if any.")
    return notes


def _says_something(value: object) -> bool:
    """Records often hold a field with nothing but zeros."""
    return any(value) if isinstance(value, list) else bool(value)
