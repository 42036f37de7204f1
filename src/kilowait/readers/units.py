"""The unit and currency that a title names."""

import re
from typing import NamedTuple

_CODES = "usd|eur|gbp|aud|cad|nzd|nok|sek|dkk|pln|chf|czk|huf|ron|bgn|jpy|inr"
_SIGNS = {r"€|\beuros?\b|\beurocent": "EUR", r"£|\b(p|pence|gbx)\b": "GBP", r"\$": "USD"}
_HUNDREDTHS = (
    r"¢|\b(cts|snt|(euro)?cents?|pence|gbx|[øö]re|rappen)\b"
    r"|\b(c|ct|p|ore|rp|gr)\b\W*(€|per|[mk]wh)|\d\s+(p|c|ct)\b|\b(price|preis|eur)\W+ct\b"
)


class Unit(NamedTuple):
    """What to multiply by for a price per MWh, and its currency. Each is None if not stated."""

    factor: float | None
    currency: str | None

    @classmethod
    def named_in(cls, text: str) -> "Unit":
        """Read a title or an option.

        >>> Unit.named_in("LBMP ($/MWHr)"), Unit.named_in("price_ct_per_kwh")
        (Unit(factor=1.0, currency='USD'), Unit(factor=10.0, currency=None))
        """
        text = re.sub(r"(?i)([mk]wh|(?<=eur)ct|(?<=\d)(?=[a-z]))", r" \1 ", text)
        words = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])(?![Ww][Hh])|_", " ", text).lower()
        per, small = re.search(r"\b([mk])wh\b", words), re.search(_HUNDREDTHS, words)
        factor = {"k": 1000.0, "m": 1.0}[per[1]] if per else None
        if small:  # nobody quotes cents per MWh without saying so
            factor = (factor or 1000) / 100
        code = re.search(rf"\b({_CODES})\b", words)
        signed = (currency for sign, currency in _SIGNS.items() if re.search(sign, words))
        return cls(factor, code[1].upper() if code else next(signed, None))

    def __str__(self) -> str:
        per = {
            1: "{}/MWh",
            1000: "{}/kWh",
            10: "hundredths of {}/kWh",
            0.01: "hundredths of {}/MWh",
        }
        return per[self.factor or 1].format(self.currency or "currency")
