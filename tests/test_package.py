import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import kilowait

ROOT = Path(__file__).parents[1]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_type_checkers_and_programs_see_the_same_names():
    tree = ast.parse(Path(kilowait.__file__).read_text())
    typed = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.asname}
    assert typed == set(kilowait.__all__)
    assert all(getattr(kilowait, name) for name in typed)


def test_help_loads_no_numerical_library():
    loaded = python("-c", "import sys, kilowait.cli; print(*sys.modules)").split()
    assert not {"numpy", "numba", "polars", "scipy", "pydantic"} & set(loaded)


def test_the_wheel_runs_the_demo_and_says_when_it_compiles(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    assert str(tmp_path) in python("-c", "import kilowait; print(kilowait.__file__)", cwd=tmp_path)
    first, second = (python("-m", "kilowait", "demo", cwd=tmp_path) for _ in range(2))
    assert "optimal" in first
    assert (first.count("Compiling"), second.count("Compiling")) == (1, 0)
