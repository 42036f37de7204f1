"""Describe the `kilowait` command: what it takes, prints and writes."""

import io
import json
from contextlib import chdir, redirect_stderr, redirect_stdout

import pytest
import typer.main
from released import examples
from released.shapes import document_keys, input_fields, names, plain

from kilowait.cli import app, main

BATCH = '[run]\nprices = "prices.csv"\nsessions = "sessions.csv"\n'
PROBLEM = {
    "slot_minutes": 60,
    "load": {"energy_kwh": 5, "max_kw": 7, "minutes": 60},
    "prices": {"kind": "known", "energy": [30]},
}


def run(*arguments):
    """What `kilowait ...` prints. It must succeed."""
    words, printed, errors = [str(word) for word in arguments], io.StringIO(), io.StringIO()
    with redirect_stdout(printed), redirect_stderr(errors), pytest.raises(SystemExit) as stopped:
        main(words)
    assert not stopped.value.code, f"kilowait {' '.join(words)}\n{errors.getvalue()}"
    return printed.getvalue()


def flags(folder):
    """Every command, with its arguments and flags."""
    return _command("kilowait", typer.main.get_command(app))


def problem_file(folder):
    """The fields of a problem, from its published schema."""
    schema = json.loads(run("solve", "--schema"))
    return input_fields("problem", schema, schema)


def output(folder):
    """The keys of each `--json`, the files that are written, and the columns of each CSV."""
    examples.write_inputs(folder)
    (folder / "runs.toml").write_text(BATCH)
    (folder / "problem.json").write_text(json.dumps(PROBLEM))
    with_json = {
        "demo": ["--samples", "demo"],
        "backtest": [*_as_flags(examples.backtest(folder)), "--out", "backtest"],
        "batch": ["runs.toml"],
        "plan": [*_as_flags(examples.plan(folder)), "--out", "plan"],
        "study": [*_as_flags(examples.STUDY), "--sigma", 10, "--out", "study"],
        "solve": ["problem.json"],
    }
    found = {}
    with chdir(folder):
        for command, arguments in with_json.items():
            printed = json.loads(run(command, *arguments, "--json"))
            found |= document_keys(f"kilowait {command} --json", printed)
        for command in ("prices", "sessions"):
            printed = run(command, f"{command}.csv", "--csv")
            found[f"kilowait {command} --csv columns"] = _columns(printed)
        run("serve", "--init")
    for written in sorted(path for path in folder.iterdir() if path.is_dir()):
        found[f"{written.name}/"] = names(sorted(path.name for path in written.iterdir()))
        for path in sorted(written.glob("*.csv")):
            found[f"{written.name}/{path.name} columns"] = _columns(path.read_text())
    return found


def _command(title, command):
    members, position = {}, 0
    for parameter in command.params:
        facts = {"required": True} if parameter.required else {"default": plain(parameter.default)}
        if parameter.multiple or parameter.nargs == -1:
            facts["repeats"] = True
        for bound, fact in (("min", "minimum"), ("max", "maximum")):
            if getattr(parameter, bound, None) is not None:
                facts[fact] = getattr(parameter, bound)
        if parameter.param_type_name == "argument":
            position += 1
            members[f"argument {position}"] = facts
        else:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                members[flag] = facts | {"takes_value": not parameter.is_flag}
    found = {title: members}
    for name, subcommand in getattr(command, "commands", {}).items():
        found |= _command(f"{title} {name}", subcommand)
    return found


def _as_flags(keywords):
    words = []
    for name, value in keywords.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else value
        words += [f"--{name.replace('_', '-')}", text]
    return words


def _columns(csv_text):
    return names(csv_text.splitlines()[0].split(","))
