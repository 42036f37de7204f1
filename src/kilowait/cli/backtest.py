"""`kilowait backtest`."""

from typing import Annotated, Any

from typer import Option

import kilowait
from kilowait.cli import options
from kilowait.cli.two_way_options import cycles, two_way_cars

_READINESS_TO_CHART = (90, 95, 98, 99.5)


@options.with_groups(
    options.market,
    options.terms,
    options.bill,
    options.site,
    options.reserve,
    options.drivers,
    two_way_cars,
    cycles,
    options.price_files,
    options.session_files,
    options.text,
)
def backtest(
    prices: options.PricesUnlessTariff = None,
    sessions: Annotated[
        options.Files, Option(metavar="FILE", help="The charging sessions to replay.")
    ] = None,
    fleet: Annotated[
        options.Files,
        Option(
            metavar="FILE",
            help="A description of your vehicles, if you have no sessions. "
            "`kilowait example fleet` prints one.",
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Replay only this policy, beside the reference and hindsight. Repeat the option "
            "for more.",
        ),
    ] = None,
    model: options.Model = "markov",
    start: Annotated[str | None, Option(metavar="DATE", help="The first day to replay.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The last day to replay.")] = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    json: options.Json = False,
    **given: Any,
) -> None:
    """Show what each way of charging would have cost on your own history."""
    if fleet and len(fleet) > 1:
        raise kilowait.InputError("--fleet takes one file. Put all [[vehicles]] tables into it.")
    from kilowait._support.processes import one_helper_started_early

    with one_helper_started_early("kilowait.simulate.parts"):
        from kilowait.report import terminal

        given |= {"fleet": fleet[0] if fleet else None, "model": model, "start": start, "end": end}
        given["policies"] = policy or None
        if given["sweep_readiness"] is None:
            is_charted = out and given["departures"] == "learned"
            given["sweep_readiness"] = _READINESS_TO_CHART if is_charted else ()
        with terminal.working("Replaying the sessions") as progress:
            result = kilowait.backtest(
                prices or None, sessions or None, scheduler=scheduler, progress=progress, **given
            )
    terminal.deliver(result, out, json)
