"""Fetching prices from a file or a URL, again and again."""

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


def intervals(series: PriceSeries) -> list[Interval]:
    """The prices of a series, without its gaps."""
    priced = np.isfinite(series.values)
    starts_s, prices = series.starts_s[priced].tolist(), series.values[priced].tolist()
    return [(s, s + series.step_s, price) for s, price in zip(starts_s, prices, strict=True)]


async def poll(feed: Feed, name: str, folder: Path, controller: Controller) -> None:
    """Keep reading `feed`. Messages call it by `name`, because its URL may hold a key."""
    while True:
        try:
            source = feed.source.get_secret_value()
            is_url = source.startswith(("http://", "https://"))
            content = await asyncio.wait_for(_download(source), 120) if is_url else folder / source
            read = await asyncio.to_thread(_read, feed, content, controller.config.market.timezone)
            for kind, series in read.items():
                controller.add_prices(kind, intervals(series))
        except InputError as error:
            controller.report(name, f"{name}: {error}")
        except Exception as error:  # a feed must outlive whatever its server or the disk does
            controller.report(
                name, f"{name} could not be read ({type(error).__name__}). Check its source."
            )
        else:
            controller.report(name, None)
        await asyncio.sleep(60 * feed.every_minutes)


async def _download(url: str) -> Download:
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
    if feed.kind == "reserve":
        reserve = read_reserve_prices(source, timezone=timezone)
        return {"reserve-up": reserve.up, "reserve-down": reserve.down}
    return {
        feed.kind: read_prices(source, timezone=timezone, location=feed.location, unit=feed.unit)
    }
