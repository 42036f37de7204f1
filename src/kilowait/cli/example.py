"""`kilowait example`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kilowait


def example(
    kind: Annotated[str, Argument(metavar="KIND", help="The kind of file: fleet or tariff.")],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write it into this new file, instead of printing."),
    ] = None,
) -> None:
    """Write an example of a file, with a comment on each key."""
    from kilowait._support.errors import one_of
    from kilowait._support.files import write_atomically
    from kilowait.readers.fleet import EXAMPLE_FLEET
    from kilowait.readers.tariffs import EXAMPLE_TARIFF
    from kilowait.report import terminal

    examples = {"fleet": EXAMPLE_FLEET, "tariff": EXAMPLE_TARIFF}
    text = examples[one_of("KIND", kind, examples)].read_text("utf-8")
    if out is None:
        print(text, end="")
        return
    if out.exists():
        raise kilowait.InputError(f"{out} is there already. Remove it, or choose another name.")
    write_atomically(out, text)
    terminal.tell_written([out])
