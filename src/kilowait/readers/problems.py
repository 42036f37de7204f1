"""Problem files: one load and a stated price model, as JSON."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError

from kilowait._support.documents import MAX_DOCUMENT_MB, describe
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, read_bytes
from kilowait.policy.single import Policy
from kilowait.policy.solve import solve
from kilowait.prices import continuous, stated
from kilowait.site.loads import Load
from kilowait.site.two_way import TwoWay


def _depth(value: object) -> str:
    """Whether a value is a number, a list, or a list of lists."""
    depth = 0
    while isinstance(value, list) and depth < 2:
        value = value[0] if value else None
        depth += 1
    return ("number", "list", "table")[depth]


Chance = Annotated[float, Field(ge=0, le=1)]
Chances = Annotated[
    Annotated[Chance, Tag("number")] | Annotated[list[Chance], Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "number"),
]
PerSlot = Annotated[list[float], Field(min_length=1)]
PerState = Annotated[list[list[float]], Field(min_length=1)]
Varying = Annotated[
    Annotated[float, Tag("number")]
    | Annotated[PerSlot, Tag("list")]
    | Annotated[PerState, Tag("table")],
    Discriminator(_depth),
]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Prices(_Strict):
    reserve: Varying | None = Field(None, description="Symmetric reserve, per MW per hour.")
    up: Varying | None = Field(None, description="Up reserve, per MW per hour.")
    down: Varying | None = Field(None, description="Down reserve, per MW per hour.")


class Chain(_Prices):
    """A Markov chain. `transition[t][i][j]` leads from slot t; `energy` is `[slot][state]`."""

    kind: Literal["chain"]
    initial: PerSlot
    transition: list[list[list[float]]]
    energy: PerState


class Normal(_Prices):
    """Independent normal energy prices."""

    kind: Literal["normal"]
    mean: PerSlot
    std: Varying


class Ar1(_Prices):
    """`mean[t] + x[t]`, with `x[t] = phi x[t-1] + std[t] z` and `x[-1] = previous_deviation`."""

    kind: Literal["ar1"]
    mean: PerSlot
    std: Varying
    phi: float = Field(ge=-1, le=1)
    previous_deviation: float = 0


class Empirical(_Prices):
    """Independent energy prices, each drawn from the equally likely `samples[slot]`."""

    kind: Literal["empirical"]
    samples: PerState


class Known(_Prices):
    """Certain energy prices."""

    kind: Literal["known"]
    energy: PerSlot


class FeedingBack(_Strict):
    """What lets the load feed energy back. Its efficiency then holds each way."""

    max_kw: float = Field(gt=0, description="At the grid.")
    depth_kwh: float = Field(gt=0, description="How far the need may grow, in the battery.")
    wear: float = Field(0, ge=0, description="Per MWh that is fed into the grid.")
    step_kwh: float | None = Field(None, gt=0, description="The largest step of the grid of needs.")


class Need(_Strict):
    """A load that is there from the start of slot 0."""

    energy_kwh: float = Field(ge=0)
    max_kw: float = Field(gt=0)
    minutes: float = Field(gt=0)
    shortfall_price: float | None = Field(None, description="Per MWh. Without it, it is finished.")
    efficiency: float = Field(1, gt=0, le=1)
    leave_chance: Chances | None = Field(
        None, description="For each slot, the chance of leaving at its end, if still there."
    )
    two_way: FeedingBack | None = None


class Problem(_Strict):
    """One load facing one price model. Energy prices are per MWh."""

    version: Literal[1] = 1
    slot_minutes: float = Field(gt=0)
    reserve: Literal["none", "unreserved", "headroom", "up-down"] = "none"
    price_known: Literal["before", "after"] = "before"
    load: Need
    prices: Chain | Normal | Ar1 | Empirical | Known = Field(discriminator="kind")


_MODELS: dict[str, Any] = {
    "chain": stated.chain,
    "normal": stated.normal,
    "ar1": continuous.ar1,
    "empirical": stated.empirical,
    "known": stated.known,
}
_TAGS = frozenset([*_MODELS, "number", "list", "table"])


def schema() -> str:
    """The JSON Schema of a problem."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | Problem.model_json_schema(), indent=2)


def read_problems(path: PathLike) -> dict[str, Problem]:
    """The problem in a `.json` file, or each line's in a `.jsonl` file, by where it stands."""
    content = read_bytes(path, MAX_DOCUMENT_MB)
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not JSON text. Save it as UTF-8.") from None
    texts = {str(path): text}
    if Path(path).suffix.lower() in (".jsonl", ".ndjson"):
        texts = {f"{path}, line {n}": line for n, line in enumerate(text.splitlines(), 1)}
    problems = {place: _parse(place, text) for place, text in texts.items() if text.strip()}
    if not problems:
        raise InputError(f"{path} is empty. Write a problem in it; see `kilowait solve --schema`.")
    return problems


def unused_prices(problem: Problem) -> str | None:
    """What to tell the user, if reserve has prices but is not sold. Saying "none" is deliberate."""
    prices = problem.prices
    has_prices = any(given is not None for given in (prices.reserve, prices.up, prices.down))
    if has_prices and "reserve" not in problem.model_fields_set:
        return 'The reserve prices are not used. To sell reserve, add "reserve": "headroom".'
    return None


def solve_problem(problem: Problem) -> Policy:
    """The optimal policy for `problem`."""
    given, need = dict(problem.prices), problem.load
    if problem.reserve == "up-down" and given["up"] is None:
        raise InputError("prices.up is missing. The up-down product needs up and down prices.")
    if problem.reserve != "none" and given["reserve"] is None and given["up"] is None:
        raise InputError(f"prices.reserve is missing. Give it to sell {problem.reserve} reserve.")
    try:
        prices = _MODELS[given.pop("kind")](**given, slot_minutes=problem.slot_minutes)
    except InputError as error:
        first_word = str(error).replace("[", " ").split()[0]
        raise InputError(f"prices.{error}" if first_word in given else str(error)) from None
    covered = prices.slots * problem.slot_minutes
    if need.minutes * (1 - 1e-14) > covered:
        raise InputError(
            f"load.minutes is {need.minutes:g}, but the prices cover {covered:g} minutes. "
            "Give prices for every slot."
        )
    load = Load(
        energy_kwh=need.energy_kwh,
        max_kw=need.max_kw,
        departure_minute=need.minutes,
        shortfall_price=math.inf if need.shortfall_price is None else need.shortfall_price,
        efficiency=need.efficiency,
        leave_chance=0.0 if need.leave_chance is None else need.leave_chance,
        two_way=TwoWay(**dict(need.two_way)) if need.two_way else None,
    )
    return solve(prices, load, reserve=problem.reserve, price_known=problem.price_known)


def _parse(place: str, text: str) -> Problem:
    try:
        document = json.loads(text)
        # A test case holds its problem beside the answer.
        wrapped = isinstance(document, dict) and "problem" in document
        return Problem.model_validate(document["problem"] if wrapped else document)
    except ValidationError as error:
        fault = describe(error, _TAGS)
        raise InputError(f"{place}: {fault} See `kilowait solve --schema`.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{place} is not JSON: {error}. Mend it, or name a file of one problem a line .jsonl."
        ) from None
