"""Helper processes, and what happens when they fail."""

import multiprocessing
import os
import subprocess
import sys
import time

import pytest

import kilowait
from kilowait._support import processes


def lingering_until(path):
    """Work for this process, which lets a helper take a job first."""

    def work(job):
        deadline = time.monotonic() + 60
        while not path.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return "here"

    return work


def test_the_job_of_a_helper_that_dies_is_done_here(tmp_path):
    code = f"open({str(tmp_path / 'taken')!r}, 'w'); import os; os._exit(1)"
    jobs = processes.with_helpers(exec, ["first", code], 1, lingering_until(tmp_path / "taken"))
    with pytest.warns(UserWarning, match="helper process was lost"):
        assert list(jobs) == [("first", "here"), (code, "here")]


def test_an_error_in_a_helper_reaches_the_caller_and_no_helper_stays(tmp_path):
    taken = tmp_path / "taken"
    code = f"import os, kilowait; print(os.getpid(), file=open({str(taken)!r}, 'w'), flush=True)"
    jobs = ["first", f"{code}; raise kilowait.InputError('bad input')"]
    with pytest.raises(kilowait.InputError, match="bad input"):
        list(processes.with_helpers(exec, jobs, 1, lingering_until(taken)))
    with pytest.raises(ProcessLookupError):
        os.kill(int(taken.read_text()), 0)


def test_a_helper_that_is_restarted_for_its_memory_goes_on(tmp_path):
    pytest.importorskip("psutil", reason="loky watches memory only if psutil is installed")
    first, second = tmp_path / "first", tmp_path / "second"
    note = "import os; print(os.getpid(), file=open({!r}, 'w'), flush=True)"
    grow = "import sys, time; sys.kept = b'x' * 400_000_000; time.sleep(1.1)"
    jobs = ["here", note.format(str(second)), f"{note.format(str(first))}; {grow}"]
    done = processes.with_helpers(exec, jobs, 1, lingering_until(second))
    assert [result for _, result in done] == ["here", None, None]
    assert first.read_text() != second.read_text()


class Unloadable:
    def __init__(self, marker):
        self.code = f"open({str(marker)!r}, 'w'); 1 / 0"

    def __reduce__(self):
        return exec, (self.code,)


def test_a_helper_that_cannot_start_is_reported(tmp_path):
    def wait_for_the_failure(job):
        lingering_until(tmp_path / "tried")(job)
        time.sleep(0.5)

    jobs = processes.with_helpers(Unloadable(tmp_path / "tried"), [1, 2], 1, wait_for_the_failure)
    with pytest.warns(UserWarning, match="helper process was lost.*division by zero"):
        assert list(jobs) == [(1, None), (2, None)]


def test_a_helper_ends_when_its_parent_is_killed():
    job = "import os, time; print(os.getpid(), flush=True); time.sleep(600)"
    code = "import time; from kilowait._support.processes import with_helpers; "
    code += f"list(with_helpers(exec, [600, {job!r}], 1, time.sleep))"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        parent.communicate(timeout=30)  # the pipe closes when the last process that has it ends


def test_a_process_that_may_have_no_children_starts_no_helpers(monkeypatch):
    monkeypatch.setenv("KILOWAIT_THREADS", "3")
    assert processes.spare_cores() == 2
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(processes.spare_cores) == 0
