"""What tariff files and fleet files share: strict tables, and days and months by name."""

from difflib import get_close_matches
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    model_validator,
)

from kilowait._support.documents import describe, read_toml
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike
from kilowait.readers.windows import DAYS, MONTHS, read_names

MOST_TABLES = 100
_MAX_FILE_MB = 1


def _joined(value: object) -> object:
    """A list such as `["Sat", "Sun"]` means the same as `"Sat,Sun"`."""
    return ",".join(map(str, value)) if isinstance(value, list) else value


# These are written as text, and become a mask over the days or the months.
Ranges = Annotated[str, BeforeValidator(_joined)]
Days = Annotated[Ranges, AfterValidator(lambda text: read_names(text, DAYS))]
Months = Annotated[Ranges, AfterValidator(lambda text: read_names(text, MONTHS))]


class Table(BaseModel):
    """A table that refuses unknown keys, so that a misspelt one cannot go unnoticed."""

    model_config = ConfigDict(allow_inf_nan=False, validate_default=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in keys:
                close = get_close_matches(key, keys, n=1)
                hint = f" Did you mean {close[0]}?" if close else ""
                raise ValueError(f"{key} is not a key here.{hint} Use some of: {', '.join(keys)}")
        return given


File = TypeVar("File", bound=Table)


def read_file(path: PathLike, kind: type[File]) -> File:
    """Read and check a file. An error names the key."""
    try:
        return kind.model_validate(read_toml(path, _MAX_FILE_MB))
    except ValidationError as error:
        fault = error.errors()[0]
        remedy = {"value_error": "", "missing": " Add that key."}.get(
            fault["type"], " Mend that key."
        )
        if fault["type"] == "list_type" and isinstance(fault["input"], dict):
            remedy = f" Begin it with double brackets: [[{'.'.join(map(str, fault['loc']))}]]."
        if fault["loc"] == ("version",):
            remedy = " If a later release wrote this file, upgrade kilowait."
        raise InputError(f"{path}: {describe(error)}{remedy}") from None
