"""`kilowait demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli import options

# A first look at the depot should be quick and short. A program that asks for JSON gets them all.
_POLICIES_TO_SHOW = ("optimal", "load-manager", "average-rate")


def demo(
    seed: options.Seed = 0,
    site: Annotated[
        str,
        Option(
            metavar="KIND",
            help="The depot pays a tariff. The flats pay the market price, and sell reserve.",
        ),
    ] = "depot",
    samples: Annotated[
        Path | None, Option(metavar="DIR", help="Write the simulated input files into this folder.")
    ] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Show the bill of a simulated depot, before and after. It needs no files."""
    from kilowait._support.processes import meanwhile

    # On a first run this process compiles the site's kernels, and the helper those of the policy.
    with meanwhile("kilowait.policy.warm_up", "compile_kernels"):
        from kilowait.report import terminal
        from kilowait.simulate.demo import write_depot

        if samples:
            terminal.tell_written(kilowait.sample_data(seed).write(samples) + write_depot(samples))
        policies = _POLICIES_TO_SHOW if site == "depot" and not json else None
        with terminal.working("Replaying simulated sessions") as progress:
            result = kilowait.demo(seed, site=site, policies=policies, progress=progress)
    terminal.deliver(result, out, json)
