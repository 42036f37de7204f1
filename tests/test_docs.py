"""The examples in the docs run, and print what the docs show."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import kilowait

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples(page, command, tmp_path, monkeypatch):
    """Runs `pycon` and `console` blocks in order. A block with a `title` is a file for them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    flags, names = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, {}
    for kind, title, text in re.findall(
        r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text(), re.DOTALL | re.MULTILINE
    ):
        if title:
            Path(title).write_text(text)
        elif kind == "pycon":
            example = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0)
            report = []
            runner = doctest.DocTestRunner(optionflags=flags, verbose=False)
            assert not runner.run(example, out=report.append, clear_globs=False).failed, report[0]
            names = example.globs
        elif kind == "console":
            for step in re.split(r"^\$ ", text.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
                line, _, shown = step.partition("\n")
                code, out, error = command(*shlex.split(line)[1:])
                assert code == 0, error
                assert not shown or doctest.OutputChecker().check_output(shown, out, flags), out


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`|^    .*", "", page.read_text(), flags=re.MULTILINE)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/reference.md").read_text()))
    assert set(kilowait.__all__) <= listed
