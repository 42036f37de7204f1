"""`kilowait solve`."""

import json as json_module
import math
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kilowait
from kilowait.cli import options


def solve(
    file: Annotated[
        Path | None,
        Argument(help="A .json file with a problem, or a .jsonl file with one on each line."),
    ] = None,
    json: options.Json = False,
    schema: Annotated[bool, Option("--schema", help="Print the JSON Schema of a problem.")] = False,
) -> None:
    """Find the least expected cost of a load under a stated price model."""
    from kilowait.readers import problems
    from kilowait.report import tables, terminal

    if schema:
        print(problems.schema())
        return
    if file is None:
        raise kilowait.InputError("No problem file is given. Run `kilowait solve FILE`.")
    stated = problems.read_problems(file)
    results = {}
    with terminal.working("Solving") as progress:
        for done, (place, problem) in enumerate(stated.items(), 1):
            try:
                policy = problems.solve_problem(problem)
                value = policy.marginal_value()
            except kilowait.InputError as error:
                raise kilowait.InputError(f"{place}: {error}") from None
            results[place] = {
                "expected_cost": policy.expected_cost,
                "marginal_value": value if math.isfinite(value) else None,
                "shortfall_kwh": policy.shortfall_kwh,
            }
            if note := problems.unused_prices(problem):
                print(f"{place}: {note}", file=sys.stderr)
            progress(done / len(stated))
    if json:
        print(*map(json_module.dumps, results.values()), sep="\n")
    else:
        terminal.show_table(tables.solutions(results))
