"""Fits a plan to a charger that cannot run below some power."""

from dataclasses import replace

import numpy as np
import polars as pl

from kilowait._support.clock import HOUR_S
from kilowait.simulate.planning.result import Course
from kilowait.simulate.planning.window import Window

_DUST_KW = 1e-6


def with_least_power(course: Course, window: Window, min_kw: float) -> Course:
    """Where the plan has less, it runs at `min_kw` for a part of the slot, as the service does.

    Each slot keeps its energy. Under uncertain prices, the later powers are means, and stay so.
    """
    starts_s = course.slots["start"].dt.epoch("s").to_numpy()
    edges_s = np.append(np.maximum(starts_s, window.start.timestamp()), window.end.timestamp())
    hours, mean_kw = np.diff(edges_s) / HOUR_S, course.slots["expected_kw"].to_numpy().copy()
    mean_kw[0] = course.decision.power_kw
    is_settled = (
        course.slots["price_limit"].has_nulls() or course.cost_range[0] == course.cost_range[1]
    )
    is_on = np.abs(mean_kw) > _DUST_KW
    is_raised = is_on & (np.abs(mean_kw) < min_kw) & (is_settled | (np.arange(len(mean_kw)) == 0))
    power_kw = np.where(is_raised, np.copysign(min_kw, mean_kw), mean_kw)
    minutes = np.where(is_raised, np.abs(mean_kw) / min_kw, is_on) * hours * 60

    decision = course.decision
    if is_raised[0]:  # A charger that stops within the slot can offer no reserve.
        decision = replace(
            decision, power_kw=float(power_kw[0]), reserve_up_kw=0.0, reserve_down_kw=0.0
        )
    slots = course.slots.with_columns(
        expected_kw=pl.Series(power_kw), charging_minutes=pl.Series(minutes)
    )
    return course._replace(decision=decision, slots=slots)
