"""Reads the energy and the charging power of each session, in kWh and kW."""

import re
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, one_of
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import Table, TextOptions, key

_UNITS_PER_KWH = {"kWh": 1.0, "Wh": 1000.0, "MWh": 0.001}
_UNITS_BY_LOWER_CASE = {"kwh": "kWh", "wh": "Wh", "mwh": "MWh"}
# "Power (W)", "power_watts" or "maxPowerW", but not "maxkW"
_WATTS_IN_TITLE = r"(?i)(\b|_)w(atts?)?\b|[a-z](?<![kK])(?-i:W)$"
_WATTS_IN_CELL = r"\d ?w$"  # 7400 w
_LARGEST_LIKELY_KW = 1400


class Energies(NamedTuple):
    """The energy of each row, NaN where blank."""

    kwh: Floats
    unit_in_file: str


def read_energies(
    table: Table, name: str, options: TextOptions, given_unit: str | None
) -> Energies:
    """Read a column of energies. Their unit comes from the file, `given_unit` or their size."""
    values = read_numbers(table, name, options)
    table.refuse(values < 0, name, "Give 0 or more.")
    unit = _stated_unit(table, name)
    if unit is None and given_unit:
        unit = one_of("energy_unit", given_unit, _UNITS_PER_KWH)
    if unit is None:
        unit = _unit_by_size(table, name, values)
    return Energies(kwh=values / _UNITS_PER_KWH[unit], unit_in_file=unit)


def read_power_kw(table: Table, name: str, energy_kwh: Floats, options: TextOptions) -> Floats:
    """Read a column of charging powers in kW or W. Blank cells become NaN."""
    power = read_numbers(table, name, options)
    first_cell = next(iter(table.sample(name)), "")
    in_watts = re.search(_WATTS_IN_TITLE, name) or re.search(_WATTS_IN_CELL, first_cell)
    power_kw = power / 1000 if in_watts else power

    charged_without_power = (power_kw == 0) & (energy_kwh > 0)
    table.refuse((power_kw < 0) | charged_without_power, name, "Give the charger's power, above 0.")
    if "kw" not in key(name):
        table.refuse(power_kw > _LARGEST_LIKELY_KW, name, "If that is watts, add (W) to the title.")
    return power_kw


def _stated_unit(table: Table, name: str) -> str | None:
    """Return the energy unit that follows the numbers, or else the one in the title."""
    suffixes = table.cells[name].str.extract(r"(?i)([km]?wh)$").str.to_lowercase()
    first_suffix = str(suffixes.drop_nulls().first() or "")
    differs = (suffixes != first_suffix).fill_null(False).to_numpy()
    table.refuse(differs, name, "Other rows are in another unit. Give one throughout.")
    stated = re.search("[km]?wh", first_suffix or name.lower())
    return _UNITS_BY_LOWER_CASE[stated.group()] if stated else None


def _unit_by_size(table: Table, name: str, values: Floats) -> str:
    """Tell kWh from Wh: a session usually takes less than 200 kWh and more than 2,000 Wh."""
    positive = values[values > 0]
    if not len(positive):
        return "kWh"
    low, median, high = np.quantile(positive, [0.2, 0.5, 0.9])
    fits_neither = 200 < median < 2000
    fits_both = low < 200 and high > 2000
    if fits_neither or fits_both:
        raise InputError(
            f"{table.name}: {name} has no unit, and may be in either. Give --energy-unit kWh or Wh."
        )
    return "Wh" if median >= 2000 else "kWh"
