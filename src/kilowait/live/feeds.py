"""Reads prices from a file or a URL at regular intervals."""

import asyncio
from pathlib import Path

import httpx
import numpy as np

from kilowait._support.errors import InputError
from kilowait.live.config import Feed
from kilowait.live.controller import Controller
from kilowait.live.prices import Interval, Kind
from kilowait.prices.series import PriceSeries
from kilowait.readers.prices import read_prices, read_reserve_prices
from kilowait.readers.tables.containers import Download

MAX_DOWNLOAD_MB = 50
_DOWNLOAD_TIMEOUT_S = 120


def intervals(series: PriceSeries) -> list[Interval]:
    """List the start, end and price of each interval of a series. Gaps are left out."""
    priced = np.isfinite(series.values)
    starts_s = series.starts_s[priced].tolist()
    prices = series.values[priced].tolist()
    return [
        (start_s, start_s + series.step_s, price)
        for start_s, price in zip(starts_s, prices, strict=True)
    ]


async def poll(feed: Feed, name: str, folder: Path, controller: Controller) -> None:
    """Read a feed for ever. Messages call it by `name`, because its URL may contain a key."""
    while True:
        try:
            await _update_prices(feed, folder, controller)
        except InputError as error:
            controller.faults.report(name, f"{name}: {error}")
        except Exception as error:  # Polling must go on, whatever the server or the disk does.
            controller.faults.report(
                name, f"{name} could not be read ({type(error).__name__}). Check its source."
            )
        else:
            controller.faults.report(name, None)
        await asyncio.sleep(60 * feed.every_minutes)


async def _update_prices(feed: Feed, folder: Path, controller: Controller) -> None:
    """Read a feed once, and give its prices to the controller."""
    address = feed.source.get_secret_value()
    source: Download | Path
    if address.startswith(("http://", "https://")):
        source = await asyncio.wait_for(_download(address), _DOWNLOAD_TIMEOUT_S)
    else:
        source = folder / address
    timezone = controller.config.market.timezone
    series_by_kind = await asyncio.to_thread(_read, feed, source, timezone)
    for kind, series in series_by_kind.items():
        if controller.meter_log:
            controller.meter_log.tariff.check_currency(series.currency)
        controller.add_prices(kind, intervals(series))


async def _download(url: str) -> Download:
    """Fetch a URL, and stop if its content is too large."""
    content = bytearray()
    async with (
        httpx.AsyncClient(timeout=30, follow_redirects=True) as client,
        client.stream("GET", url) as response,
    ):
        if not response.is_success:
            raise InputError(f"its server answered {response.status_code}. Check its source.")
        async for chunk in response.aiter_bytes():
            content += chunk
            if len(content) > MAX_DOWNLOAD_MB * 10**6:
                raise InputError(
                    f"it is over the limit of {MAX_DOWNLOAD_MB} MB. Ask for fewer days."
                )
    return Download("the download", bytes(content))


def _read(feed: Feed, source: Download | Path, timezone: str) -> dict[Kind, PriceSeries]:
    """Parse a source. A reserve feed gives two series, and any other feed gives one."""
    if feed.kind == "reserve":
        reserve = read_reserve_prices(source, timezone=timezone)
        return {"reserve-up": reserve.up, "reserve-down": reserve.down}
    series = read_prices(source, timezone=timezone, location=feed.location, unit=feed.unit)
    return {feed.kind: series}
