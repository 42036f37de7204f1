"""Tariff files: kilowait's own TOML, and records of the OpenEI Utility Rate Database."""

from pathlib import Path

from kilowait._support.errors import InputError
from kilowait._support.files import PathLike
from kilowait.readers.tariffs.toml_files import read_toml_tariff
from kilowait.readers.tariffs.urdb import read_urdb
from kilowait.site.tariff import Tariff


def read_tariff(path: PathLike, prices_currency: str | None = None) -> Tariff:
    """Read a `.json` file as a URDB record, and any other as TOML.

    A tariff in another currency than `prices_currency` is refused.
    """
    tariff = read_urdb(path) if Path(path).suffix.lower() == ".json" else read_toml_tariff(path)
    if tariff.currency and prices_currency and tariff.currency != prices_currency:
        raise InputError(
            f"{path}: currency is {tariff.currency}, but the prices are in {prices_currency}. "
            "Convert one of them, or correct the prices' currency with --unit."
        )
    return tariff
