"""A site's limits in amps, and where on them each session is."""

from collections.abc import Mapping

import numpy as np

from kilowait._support.errors import InputError, number
from kilowait.site.circuits import Circuits, Switchboard
from kilowait.site.sessions import Sessions


def read_switchboard(
    limit_amps: float | None, volts: float, circuits: Mapping[str, float] | str | None
) -> Switchboard | None:
    """`circuits` may be written like `garage=32,garage/left=16`."""
    if limit_amps is None:
        if circuits:
            raise InputError("--circuits lie below the site's connection. Give --limit-amps too.")
        return None
    if isinstance(circuits, str):
        circuits = dict(map(_path_and_amps, circuits.split(",")))
    return Switchboard(
        number("limit_amps", limit_amps, above=0),
        number("volts", volts, at_least=50, at_most=1000),
        {
            path: number(f"circuits[{path!r}]", amps, above=0)
            for path, amps in (circuits or {}).items()
        },
    )


def circuits_of(sessions: Sessions, board: Switchboard) -> Circuits:
    """What a kW of each session takes of each phase. [A]"""
    places = [(None, None)] * len(sessions) if sessions.places is None else sessions.places.rows()
    use = np.empty((len(sessions), len(board.row_amps)))
    for session, (circuit, wiring) in enumerate(places):
        try:
            use[session] = board.amps_per_kw(sessions.max_kw[session], circuit, wiring)
        except InputError as error:
            raise InputError(f"{sessions.origins[session]}: {error}") from None
    return Circuits(use, board.row_amps[None])


def notes_on_wiring(sessions: Sessions, board: Switchboard | None) -> list[str]:
    """What the user should know where the sessions do not say where they are."""
    if board is None:
        return []
    places, notes = sessions.places, []
    if unwired := len(sessions) if places is None else places["wiring"].null_count():
        notes.append(
            f"Sessions with no wiring, whose current counts on every phase: {unwired:,}. Give them "
            "a column wiring, such as L2 or L1L2L3."
        )
    if board.circuit_amps and (places is None or places["circuit"].is_null().all()):
        notes.append(
            "No session names a circuit, so only the site's limit holds. Add a column circuit."
        )
    return notes


def _path_and_amps(part: str) -> tuple[str, float]:
    path, _, amps = part.partition("=")
    try:
        return path.strip(), float(amps)
    except ValueError:
        raise InputError(
            f"circuits has {part!r}. Write it like garage=32,garage/left=16."
        ) from None
