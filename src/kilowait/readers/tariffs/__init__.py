"""Tariff files: kilowait's own TOML, and records of the OpenEI Utility Rate Database."""

from pathlib import Path

from kilowait._support.errors import InputError
from kilowait._support.files import PathLike
from kilowait.readers.tariffs.toml_files import read_toml_tariff
from kilowait.readers.tariffs.urdb import read_urdb
from kilowait.site.tariff import Tariff

EXAMPLE_TARIFF = Path(__file__).with_name("tariff.example.toml")


def read_tariff(path: PathLike, prices_currency: str | None = None) -> Tariff:
    """Read a `.json` file as a URDB record, and any other as TOML.

    A tariff in another currency than `prices_currency` is refused.
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".yml", ".yaml", ".pdf", ".csv", ".xlsx"):
        raise InputError(
            f"{path}: a tariff is TOML or a URDB record. Put its figures into the file that "
            "`kilowait example tariff` prints."
        )
    tariff = read_urdb(path) if suffix == ".json" else read_toml_tariff(path)
    tariff.check_currency(prices_currency)
    return tariff
