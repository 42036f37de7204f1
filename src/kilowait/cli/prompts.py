"""Asks a question until the answer can be used."""

import getpass
import sys
from collections.abc import Callable
from typing import TypeVar

from kilowait._support.errors import InputError, number, one_of

Answer = TypeVar("Answer")


def ask(
    question: str,
    read: Callable[[str], Answer],
    default: str | None = None,
    *,
    is_secret: bool = False,
) -> Answer:
    """An empty line gives the `default`. If `read` refuses an answer, its reason is shown."""
    prompt = f"{question} [{default}] " if default else f"{question} "
    while True:
        try:
            text = getpass.getpass(prompt) if is_secret and sys.stdin.isatty() else input(prompt)
        except EOFError:
            raise InputError(
                "The answers ended early, so nothing was written. Start again."
            ) from None
        try:
            if not text.strip() and default is None:
                raise InputError("This needs an answer.")
            if not text.isprintable():
                raise InputError("That holds a control character. Type it again.")
            return read(text.strip() or default or "")
        except InputError as error:
            print(f"  {error}")


def ask_number(question: str, default: str | None, **bounds: float) -> float:
    """A number may have a decimal comma. The `bounds` are those of `number`."""

    def read(text: str) -> float:
        try:
            value = float(text.replace(",", ".").removesuffix("%"))
        except ValueError:
            raise InputError("Give just a number, such as 7.4.") from None
        return number("That", value, **bounds)

    return ask(question, read, default)


def ask_yes(question: str) -> bool:
    """There is no default, so that nothing is agreed to by accident."""
    choices = ["yes", "no", "y", "n"]
    return (
        ask(f"{question} (yes or no)", lambda text: one_of("That", text.lower(), choices))[0] == "y"
    )
