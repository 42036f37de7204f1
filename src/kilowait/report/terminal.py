"""Results as text. They go to standard output; progress and remarks go to standard error."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import polars as pl
from rich import box
from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from kilowait._support.compiled import on_first_compilation
from kilowait._support.files import csv_text
from kilowait._support.progress import Progress
from kilowait.prices.fitted import FittedModel
from kilowait.prices.series import PriceSeries
from kilowait.report import answer, battery, comparison, departures, inputs, tables, words
from kilowait.report.caveats import caveats
from kilowait.report.charging_times import headline
from kilowait.report.lead import Lead, lead
from kilowait.report.policies import distinct_labels
from kilowait.simulate.battery.results import BatteryResult
from kilowait.simulate.planning.result import Plan
from kilowait.simulate.results import Backtest
from kilowait.simulate.study import Study
from kilowait.site.sessions import Sessions


def console() -> Console:
    """Standard output, where users' text is never read as markup."""
    return Console(markup=False, highlight=False, emoji=False)


@contextmanager
def working(doing: str) -> Iterator[Progress]:
    """A progress bar that shows on a terminal and leaves no trace."""
    stderr = Console(stderr=True)
    bar = Bar(console=stderr, transient=True, disable=not stderr.is_terminal)
    with bar, saying_when_compiling():
        task = bar.add_task(doing, total=1)
        yield lambda done: bar.update(task, completed=done)


def saying_when_compiling() -> AbstractContextManager[None]:
    """Explain the wait of a first run."""
    message = "Compiling for this machine. It takes a few seconds, and is needed only once."
    return on_first_compilation(lambda: print(message, file=sys.stderr, flush=True))


def tell_written(paths: Iterable[Path]) -> None:
    """Name the files that were written."""
    for path in paths:
        print(f"Wrote {path}", file=sys.stderr)


def show_table(grid: tables.Grid, bold: str = "") -> None:
    """Numbers under headings. It keeps its width on a narrow screen, so no digit is cut off."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
    for column, heading in enumerate(grid.headings):
        is_words = all(row[column][:1].isalpha() for row in grid.rows)
        table.add_column(
            heading, justify="left" if is_words or not column else "right", no_wrap=True
        )
    for row in grid.rows:
        table.add_row(*row, style="bold" if row[0] == bold else None)
    out = console()
    out.width = 200
    out.print("", table, "")


def show_reading(read: PriceSeries | Sessions) -> None:
    """How a file was understood."""
    facts = inputs.reading(read)
    table = Table.grid(padding=(0, 2))
    for name, fact in facts.items():
        table.add_row(name, fact)
    console().print(table)
    for note in read.notes:
        _, _, detail = note.partition(": ")
        is_shown_already = detail in facts.get("Gaps", "")
        if not is_shown_already:
            console().print(note)


def show_csv(frame: pl.DataFrame, notes: Iterable[str]) -> None:
    """Only the rows on standard output, and what was left out beside it."""
    sys.stdout.write(csv_text(frame))
    for note in notes:
        print(note, file=sys.stderr)


def deliver(
    result: Backtest | BatteryResult | Study | Plan, folder: Path | None, as_json: bool
) -> None:
    """Print a result, and then write its report if there is a `folder` for it."""
    if as_json:
        print(result.to_json())
    elif isinstance(result, Backtest):
        show_backtest(result)
    elif isinstance(result, BatteryResult):
        show_battery(result)
    elif isinstance(result, Study):
        show_study(result)
    else:
        show_plan(result)
    if folder:
        from kilowait.report.pages import write_report  # Plotly is slow to load

        tell_written(write_report(result, folder))


def show_study(study: Study) -> None:
    """The findings, the normalised costs, and the peaks."""
    out, sigma = console(), words.nearest_sigma(study)
    out.print(*answer.of_study(study), sep="\n")
    out.print("\nThe cost of a session, over that of the optimum without reserve:")
    show_table(tables.study_costs(study))
    out.print(f"At a spread of {sigma:g}:")
    show_table(tables.study_peaks(study, sigma), bold="optimal")
    out.print(*study.notes, sep="\n", style="dim")


def show_backtest(result: Backtest) -> None:
    """The bill before and after, and then the other ways of charging."""
    _show_lead(lead(result), cars=result)
    if len(result.sizing):
        show_table(tables.sizing(result))
    if len(result.saving_by_readiness):
        show_table(departures.by_readiness(result))
    _show_comparison(comparison.table(result), distinct_labels(result), comparison.legend(result))
    out = console()
    for sentence in (*caveats(result), *result.notes):
        out.print(sentence)


def _show_lead(first: Lead, cars: Backtest | None) -> None:
    out = console()
    if cars and cars.simulated:
        out.print(words.simulated(cars))
    out.print(first.headline, style="bold")
    out.print(first.basis)
    show_table(first.bill, bold="Total")
    out.print(*first.findings, sep="\n")


def _show_comparison(compared: tables.Grid, policies: Iterable[str], legend: str) -> None:
    named = [[*row, name] for row, name in zip(compared.rows, policies, strict=True)]
    show_table(tables.Grid([*compared.headings, "Policy"], named), bold="kilowait")
    console().print(legend, style="dim")


def show_battery(result: BatteryResult) -> None:
    """What it earned, and then other sizes and other ways of trading."""
    _show_lead(battery.lead(result), result.setup.cars)
    if len(result.sizes):
        show_table(battery.sizes(result))
    _show_comparison(battery.comparison(result), result.policies, battery.LEGEND)
    out = console()
    for note in result.notes:
        out.print(note)


def show_calibration(model: FittedModel) -> None:
    """How well the model's ranges held on prices that it had not seen."""
    if model.calibration.is_empty():
        console().print("There is too little history to check the model on prices it has not seen.")
        return
    console().print("How often the price fell inside the model's range, on history held back:")
    show_table(tables.calibration(model))


def show_plan(plan: Plan) -> None:
    """What to do now, what it should cost, and the limits of the coming slots."""
    out = console()
    out.print(headline(plan), style="bold")
    out.print(words.advice(plan), words.outlay(plan), *plan.notes, sep="\n")
    show_table(tables.coming_slots(plan))
    unit, table = words.PriceUnit(plan.currency, plan.under_tariff), plan.thresholds
    prices = f"Prices are per {unit.energy}{', with fees and VAT' if plan.under_tariff else ''}."
    if not plan.has_limits:
        out.print(prices, words.SCHEDULE, style="dim")
        return
    out.print(
        f"{prices} The limit depends on what is still needed, so it is shown for the likely need "
        "and for a car that has drawn nothing yet.",
        style="dim",
    )
    if table and table.loss > 2 * table.loss_error:
        loss, error = (words.money(x, plan.currency, 4) for x in (table.loss, table.loss_error))
        out.print(f"Following the limits alone costs {loss} more (standard error {error}).")
