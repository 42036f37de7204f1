"""What a release offers to programs, described so that later releases can be held to it.

To write the snapshot of a new release, run this from the root of its checkout, and commit the file:

    PYTHONPATH=src:tests python -m released.surface RELEASE

It writes `tests/stored/RELEASE/surface.json`. Never change the files of an earlier release.
If the release stores something new, put an example beside the snapshot: see `test_stored_files.py`.

Each area of the surface is a dictionary `{owner: {member: facts}}`. An owner is a function, a
command or a JSON object, say, and its members are its parameters, flags or keys:

    {"kilowait.demo()": {"seed": {"position": 0, "default": 0}}}

`changes.py` says which differences between two such dictionaries break a program.
"""

import argparse
import json
from pathlib import Path
from tempfile import TemporaryDirectory

from released import commands, library, service

STORED = Path(__file__).parents[1] / "stored"

# Each function takes an empty folder to work in.
AREAS = {
    "names and parameters": library.names_and_parameters,
    "attributes and columns": library.attributes_and_columns,
    "commands and flags": commands.flags,
    "command output": commands.output,
    "problem file": commands.problem_file,
    "service routes": service.routes,
    "service settings": service.settings,
}


def describe(area):
    """One area of the present code, as it would be read back from a snapshot."""
    with TemporaryDirectory() as folder:
        return json.loads(json.dumps(AREAS[area](Path(folder)), allow_nan=False))


def as_text(value, depth=0):
    """JSON with one line for each member."""
    if depth == 3 or not value:
        return json.dumps(value)
    indent = "  " * depth
    lines = [f"{indent}  {json.dumps(key)}: {as_text(value[key], depth + 1)}" for key in value]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def main():
    parser = argparse.ArgumentParser(description="Write the snapshot of a new release.")
    parser.add_argument("release", help="its version or commit, which names the folder")
    path = STORED / parser.parse_args().release / "surface.json"
    if path.exists():
        parser.error(f"{path} exists, and a snapshot never changes. Name a new release.")
    snapshot = {area: describe(area) for area in AREAS}
    path.parent.mkdir(exist_ok=True)
    path.write_text(as_text(snapshot) + "\n")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
