"""`kilowait commission`."""

import asyncio
import logging
import re
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import kilowait
from kilowait.cli.serving import DEFAULT_STATE, Port, importing_the_extra

if TYPE_CHECKING:
    from kilowait.live.commissioning import Findings
    from kilowait.live.config import Charger, Config


def commission(
    name: Annotated[str, Argument(help="The charger's name, which ends its address.")],
    state: Annotated[
        Path, Option(metavar="DIR", help="The folder that holds the service's settings.")
    ] = DEFAULT_STATE,
    max_kw: Annotated[
        float | None, Option(metavar="KW", help="The power of each of its connectors.")
    ] = None,
    phases: Annotated[int | None, Option(metavar="N", help="How many phases it has.")] = None,
    connectors: Annotated[int | None, Option(metavar="N", help="How many cars it takes.")] = None,
    password: Annotated[
        str | None, Option(metavar="TEXT", help="Its password.", show_default="a new one")
    ] = None,
    port: Port = None,
    wait_minutes: Annotated[
        float, Option(metavar="N", min=0, max=1440, help="How long to wait at each step.")
    ] = 10,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Save its messages, without secrets.")
    ] = None,
) -> None:
    """Try out a charger at 6 A, and print what works and the settings to use."""
    from kilowait.live.config_file import read_config, write_config

    with importing_the_extra("commission"):
        from kilowait.live.commissioning import settings_table, trial_config

    path = write_config(state)
    site = read_config(path)
    given = {"max_kw": max_kw, "phases": phases, "connectors": connectors, "password": password}
    charger = _charger(site, name, {key: v for key, v in given.items() if v is not None})
    is_new_password = password is None and name not in site.chargers
    shown_password = charger.password.get_secret_value() if is_new_password else None

    if charger.weak_password:
        print("Note: its password is short. Give it a longer one if it takes that.")

    # The trial's own folder is thrown away, so the site's files are named in full.
    files = {key: getattr(site.server, key) for key in ("certificate", "private_key")}
    in_full = {key: (state / file).resolve() for key, file in files.items() if file}
    server = site.server.model_copy(update=in_full | ({} if port is None else {"port": port}))
    findings = _try_out(trial_config(server, name, charger), shown_password, wait_minutes, save)

    if not findings.is_ready:
        print("\nThe charger has not passed yet. Mend what is named above, and try again.")
        if shown_password:
            print(f"To keep its password then, add --password {shown_password}")
    print(f"\nIts table in {path} should hold these keys. Add its wiring and its circuit.\n")
    print(settings_table(name, charger, findings, shown_password))
    raise Exit(0 if findings.is_ready else 1)


def _charger(site: "Config", name: str, given: dict[str, object]) -> "Charger":
    """What is given on the command line goes before the charger's table."""
    from pydantic import ValidationError

    from kilowait._support.documents import describe
    from kilowait.live.config import LEAST_PASSWORD_LENGTH, NAME_PATTERN, Charger
    from kilowait.live.config_file import new_password

    if not re.fullmatch(NAME_PATTERN, name):
        raise kilowait.InputError("A charger's name has up to 48 letters, digits, dots and dashes.")
    known = site.chargers.get(name)
    if known and known.protocol != "ocpp":
        raise kilowait.InputError(f"{name} is steered through MQTT. Name a charger with OCPP.")
    if known is None and not given.keys() >= {"max_kw", "phases"}:
        raise kilowait.InputError(
            f"{name} is not in the settings yet. Give its --max-kw and its --phases."
        )
    table: dict[str, object] = {"password": new_password()}
    if known:
        table = known.model_dump(exclude_unset=True, exclude={"wiring"})
        table["phases"] = known.phase_count
    if "password" in given:
        table["weak_password"] = len(str(given["password"])) < LEAST_PASSWORD_LENGTH
    try:
        return Charger.model_validate(table | given)
    except ValidationError as error:
        raise kilowait.InputError(
            f"--{describe(error).replace('_', '-', 1)} Mend that option."
        ) from None


def _try_out(
    config: "Config", password: str | None, wait_minutes: float, save: Path | None
) -> "Findings":
    from kilowait._support.files import write_atomically
    from kilowait.live import service
    from kilowait.live.commissioning import Trial
    from kilowait.live.config import log
    from kilowait.live.ocpp.transcript import Transcript

    (name,) = config.chargers
    say = partial(print, flush=True)
    log.setLevel(logging.ERROR)  # The trial tells of faults in its own words.
    with TemporaryDirectory(prefix="kilowait-trial-") as scratch:
        listener = service.listen(config.server.host, config.server.port)
        site = service.Service(config, Path(scratch))
        transcript, trial = Transcript(site.controller.now), Trial(site, 60 * wait_minutes, say)
        site.record = transcript.record
        if save and not save.is_file():  # A bad path is refused before the wait.
            write_atomically(save, "")
            save.unlink()
        address = service.address(config, listener).replace("http", "ws", 1)
        login = f"Password: {password}" if password else "It keeps its password."
        say(f"Point the charger at {address}/ocpp/{name}, as user {name}. {login}")
        if config.server.host == "127.0.0.1":
            say("Only this computer can reach that. For others, set host and TLS in the settings.")
        asyncio.run(trial.run_on(listener))
    if save and str(transcript):
        write_atomically(save, str(transcript))
        say(f"Its messages are in {save}. Read them before you pass them on.")
    return trial.findings
