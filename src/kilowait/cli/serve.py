"""`kilowait serve`."""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Option

import kilowait
from kilowait.cli.serving import DEFAULT_STATE, Port, importing_the_extra


def serve(
    state: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder that holds its settings and its database.",
            show_default=str(DEFAULT_STATE),
        ),
    ] = None,
    port: Port = None,
    demo: Annotated[
        bool, Option("--demo", help="Run with simulated cars and prices, on a fast clock.")
    ] = False,
    init: Annotated[bool, Option("--init", help="Write the settings file, and stop.")] = False,
    ask: Annotated[
        bool | None,
        Option(help="With --init, ask a few questions first.", show_default="in a terminal"),
    ] = None,
    base_url: Annotated[
        str | None,
        Option(metavar="URL", help="With those questions, use this server for the provider's."),
    ] = None,
) -> None:
    """Steer the chargers of one site, with an HTTP API, an OCPP server and a dashboard."""
    from kilowait.live.config_file import read_config, write_config

    if init:
        print(f"The settings are in {_init(state or DEFAULT_STATE, ask, base_url)}")
        return
    if ask or base_url:
        raise kilowait.InputError(
            "--ask and --base-url go with --init. Add that, or leave them out."
        )
    with importing_the_extra("serve"):
        from kilowait.live import service
        from kilowait.live.demo import Demo

    # The demo's database is thrown away, so that it can never mix with a real one.
    with TemporaryDirectory(prefix="kilowait-demo-") as scratch:
        path = write_config(state or (Path(scratch) if demo else DEFAULT_STATE))
        config = read_config(path)
        listener = service.listen(
            "127.0.0.1" if demo else config.server.host,
            config.server.port if port is None else port,
        )
        simulation = Demo(config, Path(scratch)) if demo else None
        site = simulation.service if simulation else service.Service(config, path.parent)
        address = service.address(site.config, listener)
        # A terminal is no log, so there the demo's link can carry the token.
        shows_token = demo and sys.stdout.isatty()
        token = f"#{config.server.token.get_secret_value()}" if shows_token else ""
        print(f"Dashboard: {address}/login{token}\nThe token is in {path}", flush=True)
        control_loop = partial(simulation.run, address) if simulation else site.control
        service.run(site, listener, [control_loop])


def _init(folder: Path, ask: bool | None, base_url: str | None) -> Path:
    from kilowait.live.config import FILE_NAME
    from kilowait.live.config_file import write_config

    asks = sys.stdin.isatty() and sys.stdout.isatty() if ask is None else ask
    if base_url and not asks:
        raise kilowait.InputError("--base-url goes with the questions. Add --ask.")
    if (folder / FILE_NAME).exists():
        print("This site is set up already, so nothing is changed.", file=sys.stderr)
    elif asks:
        from kilowait.cli.questions import set_up

        return set_up(folder, base_url)
    return write_config(folder)
