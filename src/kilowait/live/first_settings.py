"""Writes the files of a new site from what its owner has answered."""

import itertools
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import time
from pathlib import Path

from kilowait._support.files import write_atomically
from kilowait.live.config import FILE_NAME
from kilowait.live.config_file import default_settings

Keys = dict[str, object]

_TARIFF_NAME = "tariff.toml"


@dataclass
class Answers:
    """The keys to set, by their table."""

    server: Keys = field(default_factory=dict)
    market: Keys = field(default_factory=dict)
    site: Keys = field(default_factory=dict)
    new_tables: dict[str, Keys] = field(default_factory=dict)  # by their heading
    tariff: Keys | None = None


def write_first_settings(folder: Path, answers: Answers) -> Path:
    """Write the default settings with these answers in them, and a tariff if there is one."""
    market = dict(answers.market)
    if answers.tariff:
        market["tariff"] = name = _unused_name(folder)
        remark = "# `kilowait example tariff` shows what else a tariff can hold."
        write_atomically(folder / name, f"{remark}\n{_lines(answers.tariff)}")
    text = default_settings()
    for table, keys in {"server": answers.server, "market": market, "site": answers.site}.items():
        for key, value in keys.items():
            text = _with_key(text, table, key, value)
    for heading, keys in answers.new_tables.items():
        text += f"\n{heading}\n{_lines(keys)}"
    write_atomically(folder / FILE_NAME, text, mode=0o600)
    return folder / FILE_NAME


def _unused_name(folder: Path) -> str:
    names = itertools.chain([_TARIFF_NAME], (f"tariff-{n}.toml" for n in itertools.count(2)))
    return next(name for name in names if not (folder / name).exists())


def _with_key(text: str, table: str, key: str, value: object) -> str:
    """Put `value` into the line of `key`, which may be a comment."""
    before, heading, rest = text.partition(f"\n[{table}]\n")
    line = re.compile(rf"^(# )?{key} = .*\n", flags=re.MULTILINE)
    return before + heading + line.sub(lambda _: _lines({key: value}), rest, count=1)


def _lines(keys: Mapping[str, object]) -> str:
    return "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items() if value is not None)


def _toml(value: object) -> str:
    """JSON writes numbers, truths and texts as TOML does."""
    return json.dumps(f"{value:%H:%M}" if isinstance(value, time) else value, ensure_ascii=False)
