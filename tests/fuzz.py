"""Feeds damaged files to our own parsers. Run: python tests/fuzz.py SECONDS [FIRST_SEED]

Each input must give a result or an `InputError`, and quickly.
"""

import json
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from functools import partial
from itertools import count
from pathlib import Path

import kilowait
from kilowait.live.config_file import default_settings, read_config
from kilowait.readers import openadr
from kilowait.readers.tariffs import EXAMPLE_TARIFF, read_tariff

SHARED = Path(__file__).parents[2] / "shared/data"
LONGEST_S = 5
LARGEST_SAMPLE = 40_000
TOKENS = [
    *b"0 -1 1e308 1e-320 NaN inf null true 24 25 {} [] [[ < &x; = [[a]] * ^ $ \\ud800".split(),
    *b"1970-01-01 9999-12-31T23:59:59Z 2025-03-30T02:30 0001-01-01 +99:99 24:00".split(),
    *b"PT0M PT1M P9999Y Hour Price Date Location start minutes".split(),
    *(b"", b'"', b",", b";", b"\t", b"\n", b"\0", b"\xff\xfe", "€".encode()),
    *(b"9" * 30, b"[" * 3000, b'{"a":' * 3000, b"<a>" * 3000),
]
HOURS = [f"2025-03-30T{hour:02}:00:00Z" for hour in range(6)]
ROWS = [{"start": start, "price": 10.5 + n} for n, start in enumerate(HOURS)]
EVENT = {
    "priority": 1,
    "duration": "P2D",
    "intervalPeriod": {"start": HOURS[0], "duration": "PT1H"},
    "intervals": [{"payloads": [{"type": "PRICE", "values": [0.1, 0.2]}]}] * 2,
}
XML = f"""<Publication_MarketDocument><TimeSeries><curveType>A03</curveType><Period>
<timeInterval><start>{HOURS[0]}</start><end>{HOURS[5]}</end></timeInterval>
<resolution>PT15M</resolution><Point><position>1</position><price.amount>5</price.amount></Point>
</Period></TimeSeries></Publication_MarketDocument>"""
URDB = {
    "energyratestructure": [[{"rate": 0.1}], [{"rate": 0.2, "adj": 0.01}]],
    "energyweekdayschedule": [[0] * 12 + [1] * 12] * 12,
    "energyweekendschedule": [[0] * 24] * 12,
    "flatdemandstructure": [[{"rate": 9}]],
    "flatdemandmonths": [0] * 12,
}

read_prices = partial(kilowait.read_prices, timezone="Europe/Oslo")
read_sessions = partial(kilowait.read_sessions, timezone="Europe/Oslo", max_kw=7)


def read_any_tariff(path):
    is_json = path.read_bytes().startswith(b"{")
    return read_tariff(path.rename(path.with_suffix(".json" if is_json else ".toml")))


def read_events(path):
    window = openadr.Window(from_s=1.74e9, until_s=1.745e9, now_s=1.743e9)
    return openadr.prices_of(openadr.read_events(path.read_bytes()), window)


def own_samples():
    numbers = ",".join(map(str, range(1, 25)))
    texts = [
        (read_prices, "start,minutes,price\n" + "\n".join(f"{start},60,1.5" for start in HOURS)),
        (read_prices, f"Prices of 2025-10-26\nZone,{numbers}\nA,{numbers}"),
        (read_prices, json.dumps({"unit": "EUR/MWh", "today": ROWS[:3], "tomorrow": ROWS[3:]})),
        (read_prices, XML),
        (
            read_sessions,
            f"arrival;departure;kWh\n{HOURS[0]};{HOURS[4]};7,5\n{HOURS[1]};{HOURS[5]};3",
        ),
        (read_events, json.dumps([EVENT])),
        (read_any_tariff, EXAMPLE_TARIFF.read_text()),
        (read_any_tariff, json.dumps({"items": [URDB]})),
        (read_config, re.sub(r"(?m)^# (?=\[|\w+ = )|^#.*\n", "", default_settings())),
    ]
    return [(read, text.encode()) for read, text in texts]


def published_samples():
    folder = SHARED / "formats"
    for listing in sorted(folder.glob("expected*.json")):
        for case in json.loads(listing.read_text()):
            given = dict(zip(case["args"][::2], case["args"][1::2], strict=True))
            readers = {
                "prices": partial(read_prices, location=given.get("--location")),
                "sessions": read_sessions,
                "reserve": kilowait.read_reserve_prices,
            }
            content = (folder / case["file"]).read_bytes()
            if len(content) < LARGEST_SAMPLE or case["file"].endswith(".csv"):
                yield readers[case["command"]], content[:LARGEST_SAMPLE]
    yield from ((read_prices, path.read_bytes()) for path in sorted(SHARED.glob("replies/*")))
    yield from ((read_any_tariff, path.read_bytes()) for path in sorted(SHARED.glob("tariffs/*.*")))


def damaged(content, rng):
    """Most harm is done near the top, where the titles are."""
    parts = re.split(rb"""([,;\n"<>:={}\[\] ])""", content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = int(len(parts) * rng.random() ** rng.choice([1, 6]))
        other, length = rng.randrange(len(parts)), rng.choice([1, 2, 9, 40])
        parts[at : at + rng.choice([1, 1, 1, length])] = rng.choice(
            [
                [rng.choice(TOKENS)],
                [rng.choice(TOKENS)],
                parts[other : other + length],
                [rng.randbytes(2)],
            ]
        )
    whole = b"".join(parts)
    return whole[: rng.randrange(len(whole) + 1)] if rng.random() < 0.1 else whole


def fault_of(seed, samples, folder):
    """What went wrong with the input of this seed, if anything did."""
    rng = random.Random(seed)
    read, content = rng.choice(samples)
    (path := folder / "input").write_bytes(damaged(content, rng))
    started_s = time.process_time()
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            read(path)
    except kilowait.InputError:
        pass
    except KeyboardInterrupt:
        raise
    except BaseException:  # Polars panics with such a one.
        return traceback.format_exc(limit=-4)
    return "It was slow." if time.process_time() - started_s > LONGEST_S else None


if __name__ == "__main__":
    seconds, first_seed = float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    samples, faults, until_s = [*own_samples() * 4, *published_samples()], 0, time.time() + seconds
    with tempfile.TemporaryDirectory() as folder:
        for done, seed in enumerate(count(first_seed), 1):
            if fault := fault_of(seed, samples, Path(folder)):
                faults += 1
                print(f"Seed {seed}: {fault}", flush=True)
            if done % 1000 == 0 or time.time() > until_s:
                print(f"{done:,} inputs, {faults} faults", flush=True)
            if time.time() > until_s:
                sys.exit(bool(faults))
