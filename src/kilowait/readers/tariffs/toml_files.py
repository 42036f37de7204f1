"""kilowait's own tariff files."""

from itertools import combinations, pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from kilowait._support.arrays import Bools
from kilowait._support.files import PathLike
from kilowait.readers.toml_tables import MOST_TABLES, Days, Months, Ranges, Table, read_file
from kilowait.readers.windows import read_hours, spell_first
from kilowait.site.tariff import CALENDAR, Band, DemandCharge, Rate, Tariff

# No fee for a kWh is higher than this. One that is was meant per MWh, or in cents.
_HIGHEST_FEE = {
    **dict.fromkeys(["USD", "EUR", "GBP", "CHF", "CAD", "AUD", "NZD"], 2.5),
    **dict.fromkeys(["NOK", "SEK", "DKK", "PLN", "RON", "BGN"], 15),
    **dict.fromkeys(["CZK", "INR"], 50),
    **dict.fromkeys(["HUF", "JPY"], 500),
}


def _currency(name: str) -> str:
    if not (len(name) == 3 and name.isascii() and name.isalpha()):
        raise ValueError(f'{name!r} is not a currency. Write its three letters, such as "USD"')
    return name.upper()


def _share(vat: float) -> float:
    if not 0 <= vat < 1:
        raise ValueError(f"{vat:g} is not a share. Write 25% as 0.25")
    return vat


Hours = Annotated[Ranges, AfterValidator(read_hours)]
Amount = Annotated[float, Field(ge=0, le=1e9)]


class _Window(Table):
    hours: Hours = "00:00-24:00"
    days: Days = "Mon-Sun"
    months: Months = "Jan-Dec"

    @property
    def calendar(self) -> Bools:
        months, days, hours = map(np.asarray, (self.months, self.days, self.hours))
        return np.asarray(months[:, None, None] & days[:, None] & hours)


class _Period(_Window):
    per_kwh: float  # it is added to that of the table above


class _Rate(Table):
    spot: float = Field(default=0, ge=0, le=10)
    per_kwh: float = 0
    periods: list[_Period] = Field(default=[], max_length=MOST_TABLES)

    @model_validator(mode="after")
    def _refuse_overlaps(self) -> Self:
        calendars = enumerate(period.calendar for period in self.periods)
        for (first, one), (second, other) in combinations(calendars, 2):
            if (one & other).any():
                raise ValueError(
                    f"periods[{first}] and periods[{second}] both apply on "
                    f"{spell_first(one & other)}. Change their hours, days or months"
                )
        return self

    def as_rate(self) -> Rate:
        per_kwh = np.full(CALENDAR, self.per_kwh, np.float64)
        for period in self.periods:
            per_kwh[period.calendar] += period.per_kwh
        return Rate(self.spot, per_kwh)


class _Demand(_Window):
    per_kw: Amount | None = None
    period: Literal["month", "year"] = "month"
    interval_minutes: Literal[5, 15, 30, 60] = 15
    peaks: int = Field(default=1, ge=1, le=28)
    steps: list[tuple[Amount, Amount]] = Field(default=[], max_length=MOST_TABLES)

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if self.per_kw is None and not self.steps:
            raise ValueError("it has no price. Give per_kw, or steps such as [[0, 120], [5, 300]]")
        quarter_hours = np.asarray(self.hours).reshape(-1, max(self.interval_minutes // 15, 1))
        if (quarter_hours.any(axis=1) != quarter_hours.all(axis=1)).any():
            raise ValueError(
                f"hours cuts an interval of {self.interval_minutes} minutes. Change one of the two"
            )
        bands = list(map(Band._make, self.steps))
        for lower, higher in pairwise(bands):
            if higher.from_kw <= lower.from_kw or higher.charge < lower.charge:
                raise ValueError(
                    "steps must rise. Give each as [from this kW, the charge], in order"
                )
        return self

    def as_charge(self) -> DemandCharge:
        return DemandCharge(
            window=self.calendar,
            per_kw=self.per_kw or 0.0,
            period=self.period,
            interval_minutes=self.interval_minutes,
            peaks=self.peaks,
            bands=tuple(map(Band._make, self.steps)),
        )


class _File(Table):
    version: Literal[1] = 1
    currency: Annotated[str, AfterValidator(_currency)]
    vat: Annotated[float, AfterValidator(_share)] = 0
    fixed_per_month: Amount = 0
    fixed_per_day: Amount = 0
    buying: _Rate = Field(alias="import")
    selling: _Rate = Field(alias="export", default_factory=_Rate)
    demand: list[_Demand] = Field(default=[], max_length=MOST_TABLES)

    @model_validator(mode="after")
    def _refuse_fees_per_mwh(self) -> Self:
        for name, rate in {"import": self.buying, "export": self.selling}.items():
            fees = {f"{name}.periods[{n}]": period.per_kwh for n, period in enumerate(rate.periods)}
            for table, fee in {name: rate.per_kwh, **fees}.items():
                if abs(fee) > _HIGHEST_FEE.get(self.currency, np.inf):
                    raise ValueError(
                        f"{table}.per_kwh is {fee:g} {self.currency} for one kWh. If that is per "
                        f"MWh, write {fee / 1000:g}. If it is in hundredths, write {fee / 100:g}"
                    )
        return self

    @model_validator(mode="after")
    def _refuse_free_energy(self) -> Self:
        if not self.buying.model_fields_set & {"spot", "per_kwh"}:
            raise ValueError("import has no price. Give spot = 1 for the market's, or per_kwh")
        return self


def read_toml_tariff(path: PathLike) -> Tariff:
    """Read and check a tariff file of version 1."""
    file = read_file(path, _File)
    return Tariff(
        source=str(path),
        currency=file.currency,
        buying=file.buying.as_rate(),
        selling=file.selling.as_rate(),
        demand=tuple(demand.as_charge() for demand in file.demand),
        fixed_per_month=file.fixed_per_month,
        fixed_per_day=file.fixed_per_day,
        vat=file.vat,
    )
