"""A site's building and solar roof, as they count under a tariff."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError
from kilowait.prices.timeline import Timeline
from kilowait.readers.power import Power, read_past_load
from kilowait.readers.tables.table import TextOptions


class GivenBaseLoad(NamedTuple):
    """The building's load less the solar power in each step, or NaN where it is not known."""

    mean_kw: Floats  # this is what is billed
    highest_kw: Floats  # and this is what a limit must leave room for


def read_base_load(
    building: Power | None,
    solar: Power | None,
    steps: Timeline,
    span: range | None,
    text: TextOptions,
) -> GivenBaseLoad:
    """Tables must cover the steps of `span`, if there is one."""
    base_kw = np.zeros((1, steps.slots))
    if building is not None:
        base_kw = base_kw + read_past_load("building_load", building, steps, span, text)
    if solar is not None:
        solar_kw = read_past_load("solar", solar, steps, span, text)
        if np.nansum(solar_kw) < 0:
            raise InputError("solar is negative. Give the power that the roof makes, above 0.")
        base_kw = base_kw - solar_kw
    return GivenBaseLoad(base_kw.mean(axis=0), base_kw.max(axis=0))
