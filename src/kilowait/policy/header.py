"""A threshold table as C source."""

import textwrap
from collections.abc import Mapping
from importlib import resources
from string import Template
from typing import Any

import numpy as np

from kilowait.policy._kernels import TIE
from kilowait.prices.products import Product


def c_header(table: Mapping[str, Any]) -> str:
    """Fill `thresholds.h.in` with the fields of a `Thresholds`."""
    slots, pieces, stretches = table["limits"].shape
    template = resources.files(__package__).joinpath("thresholds.h.in").read_text()
    arrays = {name: _braced(table[name]) for name in ("hours", "sells", "edges_kwh", "limits")}
    return Template(template).substitute(
        dict(table) | arrays,
        start=str(table["start"] or "the start of the price model").replace("*/", ""),
        slots=slots,
        pieces=pieces,
        stretches=stretches,
        tie=TIE,
        headroom=int(table["reserve"] is Product.HEADROOM),
        up_down=int(table["reserve"] is Product.UP_DOWN),
    )


def _braced(values: np.ndarray) -> str:
    """An array as a C initialiser."""
    numbers = values.astype(int) if values.dtype == bool else values
    text = repr(numbers.tolist()).replace("[", "{").replace("]", "}")
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
