"""The error that bad input raises, and the checks that most often raise it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kilowait._support.arrays import Floats

Choice = TypeVar("Choice", bound=str)

# Far beyond any price or amount, and small enough that no product of them overflows.
LARGEST = 1e15


class InputError(ValueError):
    """Input that kilowait cannot use. The message names the cause and the remedy."""


def one_of(field: str, value: str, choices: Iterable[Choice]) -> Choice:
    """The choice that `value` spells."""
    allowed = list(choices)
    for choice in allowed:
        if choice == value:
            return choice
    raise InputError(f"{field} is {value!r}. Use one of: {', '.join(allowed)}.")


def number(
    field: str,
    value: float,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> float:
    """`value` as a finite float within the given bounds."""
    try:
        result = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if LARGEST < abs(result) < math.inf:
        raise InputError(f"{field} is {value!r}. Give a number within ±{LARGEST:g}.")
    if math.isfinite(result) and result > above and at_least <= result <= at_most:
        return result
    bounds = {"above": above, "of at least": at_least, "of at most": at_most}
    wanted = " and".join(f" {word} {x:g}" for word, x in bounds.items() if math.isfinite(x))
    raise InputError(f"{field} is {value!r}. Give a finite number{wanted}.")


def numbers(
    field: str, values: ArrayLike, *shapes: tuple[int | None, ...], largest: float = LARGEST
) -> Floats:
    """`values` as a finite array with one of `shapes`, where None is any length but zero."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field} must hold only numbers, in rows of equal length.") from None
    if not any(_fits(array.shape, shape) for shape in shapes):
        wanted = " or ".join(map(_spell, shapes))
        raise InputError(f"{field} holds {_spell(array.shape)}. Give {wanted}.")
    fine = np.abs(array) <= largest
    if not fine.all():
        where = tuple(np.argwhere(~fine)[0])
        raise InputError(
            f"{element(field, where)} is {array[where]}. Give a finite number within ±{largest:g}."
        )
    return array


def check_keywords(given: Mapping[str, object], known: type) -> None:
    """Refuse a keyword that the `TypedDict` does not have, as Python would for a parameter."""
    if unknown := given.keys() - known.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")


def keywords_of(given: Mapping[str, object], known: type) -> dict[str, Any]:
    """The part of `given` that the `TypedDict` has."""
    return {name: value for name, value in given.items() if name in known.__annotations__}


def element(field: str, index: Iterable[int]) -> str:
    """The name of one entry of a nested list.

    >>> element("transition", (2, 0))
    'transition[2][0]'
    """
    return field + "".join(f"[{position}]" for position in index)


def _fits(shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    return len(shape) == len(wanted) and all(
        size > 0 if want is None else size == want for size, want in zip(shape, wanted, strict=True)
    )


def _spell(shape: tuple[int | None, ...]) -> str:
    if not shape:
        return "a single number"
    return " by ".join("n" if size is None else str(size) for size in shape) + " numbers"
