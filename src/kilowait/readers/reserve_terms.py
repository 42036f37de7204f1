"""The arguments of a backtest that describe a commitment, and how cars follow a signal."""

from collections.abc import Iterable, Mapping
from typing import Any

from kilowait._support.clock import read_time_of_day
from kilowait._support.errors import InputError, number
from kilowait.prices.products import Product
from kilowait.site.commitment import CommitmentTerms
from kilowait.site.signal import CarResponse


def read_commitment(arguments: Mapping[str, Any], product: Product) -> CommitmentTerms | None:
    """The terms of the commitment, if one is made."""
    usual = CommitmentTerms()
    defaults = {
        "commit_min_kw": usual.min_kw,
        "commit_share": usual.share,
        "commit_penalty": usual.penalty,
        "commit_by": usual.closes,
        "commit_min_price": usual.min_price,
    }
    if not arguments["commit"]:
        _refuse_any(defaults, arguments, needs="--commit")
        return None
    if product is Product.NONE:
        raise InputError("--commit is for reserve, and none is sold. Give --reserve-prices.")
    given = _with_defaults(arguments, defaults)
    min_price = given["commit_min_price"]
    return CommitmentTerms(
        min_kw=number("commit_min_kw", given["commit_min_kw"], at_least=0),
        share=number("commit_share", given["commit_share"], at_least=0, at_most=0.99),
        penalty=number("commit_penalty", given["commit_penalty"], at_least=0, at_most=100),
        closes=read_time_of_day("commit_by", given["commit_by"]),
        min_price=None if min_price is None else number("commit_min_price", min_price, at_least=0),
    )


def read_response(arguments: Mapping[str, Any]) -> CarResponse:
    """How the simulated cars follow the signal."""
    usual = CarResponse()
    defaults = {
        "response_seconds": usual.delay_s,
        "step_amps": usual.step_amps,
        "silent_share": usual.silent_share,
    }
    if arguments["regulation_signal"] is None:
        _refuse_any(defaults, arguments, needs="--regulation-signal")
    given = _with_defaults(arguments, defaults)
    return CarResponse(
        delay_s=number("response_seconds", given["response_seconds"], at_least=0, at_most=300),
        step_amps=number("step_amps", given["step_amps"], at_least=0, at_most=32),
        silent_share=number("silent_share", given["silent_share"], at_least=0, at_most=1),
    )


def _with_defaults(arguments: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: usual if arguments[key] is None else arguments[key] for key, usual in defaults.items()
    }


def _refuse_any(keys: Iterable[str], arguments: Mapping[str, Any], needs: str) -> None:
    for key in keys:
        if arguments[key] is not None:
            option = "--" + key.replace("_", "-")
            raise InputError(f"{option} goes with {needs}. Give that too, or leave it out.")
