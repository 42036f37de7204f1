"""A user's own forecast: one column of prices, or a column for each quantile."""

from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from kilowait._support.errors import InputError
from kilowait.prices.forecast.quantiles import at_levels, check_levels, level_in
from kilowait.prices.series import PriceSeries
from kilowait.readers.prices import PriceOptions, Prices, read_prices
from kilowait.readers.tables.table import read_tables

# No forecast misses the typical price by this factor.
_ANOTHER_UNIT = 200


class OwnForecast(NamedTuple):
    """The forecast itself, which is the median if there are quantiles."""

    point: PriceSeries
    quantiles: dict[float, PriceSeries]  # by rising level


def read_forecast(source: Prices, **options: Unpack[PriceOptions]) -> OwnForecast:
    """Read quantiles if two or more columns are titled so, and the user has not chosen one."""
    title_of = {} if isinstance(source, PriceSeries) else _quantile_titles(source)
    columns = options.get("columns") or {}
    is_chosen = {options.get("location"), columns.get("price")} & set(title_of.values())
    if len(title_of) < 2 or is_chosen:
        return OwnForecast(_read_one_column(source, options), {})
    try:
        check_levels(list(title_of))
    except InputError as error:
        raise InputError(f"In the forecast, {error}") from None

    quantiles = {
        level: read_prices(source, **options | {"columns": {**columns, "price": title}})
        for level, title in sorted(title_of.items())
    }
    first = next(iter(quantiles.values()))
    if len({(each.start_s, each.step_s, each.end_s) for each in quantiles.values()}) > 1:
        raise InputError(
            f"The quantiles in {first.source} cover different times. Fill them all in."
        )
    values = np.array([each.values for each in quantiles.values()])
    (median,) = at_levels(np.array(list(quantiles)), values, wanted=np.array([0.5]))
    median[np.isnan(values).any(axis=0)] = np.nan
    about = {**first.about, "Location": f"the quantiles {', '.join(title_of.values())}"}
    return OwnForecast(replace(first, values=median, about=about), quantiles)


def check_unit(forecast: PriceSeries, paid: PriceSeries) -> None:
    """Refuse a forecast that is plainly in another unit than the prices."""
    ours, theirs = (float(np.nanmedian(np.abs(series.values))) for series in (forecast, paid))
    if min(ours, theirs) > 0 and (ratio := max(ours / theirs, theirs / ours)) > _ANOTHER_UNIT:
        raise InputError(
            f"The forecast in {forecast.source} is about {float(f'{ratio:.1g}'):,.0f} times "
            f"{'smaller' if ours < theirs else 'larger'} than the prices. Give it in their unit."
        )


def _read_one_column(source: Prices, options: PriceOptions) -> PriceSeries:
    try:
        return read_prices(source, **options)
    except InputError as error:
        if "several locations" not in str(error):
            raise
        raise InputError(f"{error} If they are quantiles, title them like q10 and q90.") from None


def _quantile_titles(source: Prices) -> dict[float, str]:
    table, *_ = read_tables(source)
    title_of: dict[float, str] = {}
    for title in table.holding("number"):
        level = level_in(title)
        if level in title_of:
            raise InputError(
                f"{table.name}: {title_of[level]} and {title} are the same quantile. Keep one."
            )
        if level is not None:
            title_of[level] = title
    return title_of
