"""Reads the unit and the currency of prices from a title or an option."""

import re
from typing import NamedTuple

_CURRENCY_CODES = "usd|eur|gbp|aud|cad|nzd|nok|sek|dkk|pln|chf|czk|huf|ron|bgn|jpy|inr"
_CURRENCY_SIGNS = {
    "EUR": r"€|\beuros?\b|\beurocent",
    "GBP": r"£|\b(p|pence|gbx)\b",
    "JPY": "円",
    "USD": r"\$",
}
# Cents, pence and the like. The shortest abbreviations count only in a clear context.
_HUNDREDTHS = (
    r"¢|\b(cts|snt|(euro)?cents?|pence|gbx|[øö]re|rappen)\b"
    r"|\b(c|ct|p|ore|rp|gr)\b\W*(€|per|[mk]wh)"  # ct/kwh
    r"|\d\s+(p|c|ct)\b"  # 12 p
    r"|\b(price|preis|eur)\W+ct\b"  # price (ct)
)
_FACTORS = {"kwh": 1000.0, "mwh": 1.0}
_NAMES_BY_FACTOR = {
    1: "{}/MWh",
    1000: "{}/kWh",
    10: "hundredths of {}/kWh",
    0.01: "hundredths of {}/MWh",
}


class Unit(NamedTuple):
    """The unit of a price. A field is None if it is not stated."""

    factor: float | None  # multiply by this to get a price per MWh
    currency: str | None

    @classmethod
    def named_in(cls, text: str) -> "Unit":
        """Read the unit that a title or an option names.

        >>> Unit.named_in("LBMP ($/MWHr)"), Unit.named_in("price_ct_per_kwh")
        (Unit(factor=1.0, currency='USD'), Unit(factor=10.0, currency=None))
        """
        words = _unit_words(text)
        return cls(_factor(words), _currency(words))

    def __str__(self) -> str:
        return _NAMES_BY_FACTOR[self.factor or 1].format(self.currency or "currency")


def _unit_words(text: str) -> str:
    """Return `text` in lower case, with each part of a unit as a word of its own.

    >>> _unit_words("spotPrice_EURct/kWh").split()
    ['spot', 'price', 'eur', 'ct', '/', 'kwh']
    """
    # Set apart kWh and MWh, the ct in EURct, and letters that follow a digit.
    text = re.sub(r"(?i)([mk]wh|(?<=eur)ct|(?<=\d)(?=[a-z]))", r" \1 ", text)
    # Split camelCase and snake_case, but keep kWh whole.
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])(?![Ww][Hh])|_", " ", text).lower()


def _factor(words: str) -> float | None:
    energy_unit = re.search(r"\b[mk]wh\b", words)
    factor = _FACTORS[energy_unit.group()] if energy_unit else None
    if re.search(_HUNDREDTHS, words):
        # Cents are per kWh unless the text says otherwise.
        return (factor or _FACTORS["kwh"]) / 100
    return factor


def _currency(words: str) -> str | None:
    code = re.search(rf"\b({_CURRENCY_CODES})\b", words)
    if code:
        return code.group().upper()
    for currency, signs in _CURRENCY_SIGNS.items():
        if re.search(signs, words):
            return currency
    return None
