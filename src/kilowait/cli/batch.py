"""`kilowait batch`."""

import json as json_module
from collections import defaultdict
from pathlib import Path
from typing import Annotated

from typer import Argument

import kilowait
from kilowait.cli import options


def batch(
    file: Annotated[Path, Argument(help="A TOML file with a table of options for each run.")],
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Run backtests of many sites or settings, here or on a cluster."""
    from kilowait.readers.batch import read_runs
    from kilowait.report import tables, terminal, words
    from kilowait.report.caveats import caveats

    with terminal.working("Replaying the runs") as progress:
        results = kilowait.backtests(read_runs(file), scheduler=scheduler, progress=progress)
    if json:
        runs = {name: json_module.loads(result.to_json()) for name, result in results.items()}
        print(json_module.dumps({"runs": runs}, indent=2))
    else:
        terminal.show_table(tables.runs(results))
        runs_of = defaultdict(list)  # runs often share a note
        for name, result in results.items():
            simulated = [words.simulated(result)] if result.simulated else []
            for note in (*simulated, *caveats(result), *result.notes):
                runs_of[note].append(name)
        for note, names in runs_of.items():
            terminal.console().print(f"{', '.join(names)}: {note}")
        for name, result in results.items():
            if len(result.sizing):
                terminal.console().print(f"{name}, under other limits:")
                terminal.show_table(tables.sizing(result))
