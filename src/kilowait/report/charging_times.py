"""Says in a sentence when a car charges, for `plan` and for the service alike."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from kilowait._support import clock
from kilowait.control.expected_schedule import Run, runs_of
from kilowait.report.words import listed, money
from kilowait.simulate.planning.result import Plan

_MOST_RUNS_LISTED = 3
_LATER_NEEDS_A_DAY = timedelta(hours=20)
_LEAST_KW = 0.005


def clock_time(time_s: float, now: datetime) -> str:
    """A time of day, with its weekday if it is far off."""
    moment = datetime.fromtimestamp(60 * round(time_s / 60), now.tzinfo)
    return f"{moment:%H:%M}" if moment - now < _LATER_NEEDS_A_DAY else f"{moment:%a %H:%M}"


def when_it_charges(
    runs: Sequence[Run], now: datetime, *, is_certain: bool, feeds: Sequence[Run] = ()
) -> str:
    """Such as "Charges 03:00 to 07:00", with no full stop."""
    if not runs:
        return "Does not charge"
    charges = f"{'Charges' if is_certain else 'Probably charges'} {_times(runs, now)}"
    return f"{charges}, and feeds back {_times(feeds, now)}" if feeds else charges


def _times(runs: Sequence[Run], now: datetime) -> str:
    def start_of(run: Run) -> str:
        return "now" if run.start_s <= now.timestamp() + 60 else clock_time(run.start_s, now)

    if len(runs) > _MOST_RUNS_LISTED:
        hours = sum(run.end_s - run.start_s for run in runs) / clock.HOUR_S
        last = clock_time(runs[-1].end_s, now)
        return f"for {hours:.1f} hours between {start_of(runs[0])} and {last}"
    spans = [f"{start_of(run)} to {clock_time(run.end_s, now)}" for run in runs]
    return listed(spans).replace("now to", "from now to")


def headline(plan: Plan) -> str:
    """When a plan charges, and what that saves against charging at once."""
    is_certain = plan.cost_range[0] == plan.cost_range[1]
    runs, feeds = _likely_runs(plan, direction=1), _likely_runs(plan, direction=-1)
    when = when_it_charges(runs, plan.now, is_certain=is_certain, feeds=feeds)
    if plan.saving < 0.005:
        return f"{when}."
    saving = f"{'' if is_certain else 'about '}{money(plan.saving, plan.currency)}"
    return f"{when}. That saves {saving}." if feeds else f"{when}, and saves {saving}."


def _likely_runs(plan: Plan, direction: int) -> list[Run]:
    """The times in which the median need falls, or with a direction of -1 rises."""
    slots = plan.slots
    starts_s = np.maximum(slots["start"].dt.epoch("s").to_numpy(), plan.now.timestamp())
    ends_s = np.append(starts_s[1:], plan.by.timestamp())
    if "charging_minutes" in slots.columns and direction > 0:
        ends_s = starts_s + 60 * slots["charging_minutes"].to_numpy()
    moved_kwh = -direction * np.diff(slots["need_kwh"].to_numpy(), append=0)
    is_on = direction * slots["expected_kw"].to_numpy() > _LEAST_KW
    return runs_of(starts_s, ends_s, np.where(is_on, np.maximum(moved_kwh, 0), 0))
