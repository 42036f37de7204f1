"""What the commands that run the service have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait

DEFAULT_STATE = Path("kilowait-state")

Port = Annotated[
    int | None, Option(metavar="N", help="Listen on this port, instead of the one in the settings.")
]


@contextmanager
def importing_the_extra(command: str) -> Iterator[None]:
    """Turn a missing package into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise kilowait.InputError(
            f"{command} needs {error.name}. Run: pip install 'kilowait[serve]'"
        ) from None
