"""The `kilowait` command. Each subcommand imports its work late, so that `--help` is quick."""

import io
import sys
from typing import Annotated

import typer

import kilowait
from kilowait._support.memory import collect_garbage_seldom
from kilowait.cli import (
    backtest,
    batch,
    battery,
    commission,
    demo,
    download,
    example,
    fit,
    plan,
    read,
    serve,
    solve,
    study,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    backtest.backtest,
    battery.battery,
    batch.batch,
    example.example,
    plan.plan,
    fit.fit,
    download.download,
    read.prices,
    read.sessions,
    serve.serve,
    commission.commission,
    study.study,
    solve.solve,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kilowait {kilowait.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """The cheapest way to charge under uncertain prices, while selling regulation reserve."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends it with a message and exit code 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    collect_garbage_seldom()
    try:
        app(arguments, prog_name="kilowait")
    except ValueError as error:
        if not isinstance(error, kilowait.InputError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
