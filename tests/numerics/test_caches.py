"""Compiled code on disk, tried in fresh processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx
from scipy import stats

import bayescbm
from bayescbm.support.libraries import private_interface

KERNEL = """
from bayescbm.numerics.compiling import entry
from bayescbm.middle import (
    shifted,
)

@entry
def kernel(x):
    return shifted(x)
"""
MIDDLE = """
from bayescbm import constants
from bayescbm.numerics.compiling import inner

@inner
def shifted(x):
    return x + constants.SHIFT
"""
CALL = "from bayescbm.kernel import kernel; print(kernel(1), len(kernel.stats.cache_hits))"
FIT = """
import pandas as pd, bayescbm as cbm
lives = pd.DataFrame({"time": [410.1, 620, 750, 880, 990, 1120], "failed": 1})
print(cbm.Weibull(shape=2.0).loglik(lives, scale=900.1), cbm.Weibull(shape=2.0).mle(lives)["scale"])
print(int(cbm.Weibull(shape=2.0).fit(lives, seed=1).diagnostics.ok))
"""
WEAR = """
import pandas as pd, bayescbm as cbm
readings = pd.DataFrame({"unit": 1, "time": [0.0, 1, 2, 3], "wear": [0, 1.1, 1.9, 3.2]})
known = dict(drift=1.0, drift_spread=0, diffusion=0.5, noise=0, start=0, start_spread=0)
print(cbm.Wiener("wear", 100, **known).loglik(None, readings))
"""


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "site" / "bayescbm"
    shutil.copytree(Path(bayescbm.__file__).parent, copy, ignore=shutil.ignore_patterns("*.nb?"))
    for name, text in {"kernel": KERNEL, "middle": MIDDLE, "constants": "SHIFT = 10"}.items():
        (copy / f"{name}.py").write_text(text)
    return copy


def run(package, script, **settings):
    home = package.parents[1] / "home"
    home.mkdir(exist_ok=True)
    ours = ("NUMBA", "PYTENSOR", "XDG", "PYTHONPATH")
    environment = {name: x for name, x in os.environ.items() if not name.startswith(ours)}
    environment |= {"HOME": str(home), "TMPDIR": str(home), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, cwd=package.parent, env=environment | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()]


def damage(package, spoil):
    files = list(package.parents[1].rglob("*.nb[ci]"))
    assert files
    for file in files:
        file.write_bytes(spoil(file.read_bytes()))


def test_a_constant_two_files_away_takes_effect(package):
    assert [run(package, CALL), run(package, CALL)] == [[11, 0], [11, 1]]
    (package / "constants.py").write_text("SHIFT = 20")
    assert run(package, CALL) == [21, 0]


@pytest.mark.parametrize("library", ["llvmlite", "pytensor"])
@pytest.mark.slow
def test_another_version_compiles_again(package, library):
    run(package, CALL)
    record = package.parent / f"{library}-99.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {library}\nVersion: 99\n")
    assert run(package, CALL) == [11, 0]


@pytest.mark.slow
def test_another_release_compiles_again(package):
    run(package, CALL)
    (package / "version.py").write_text('__version__ = "99"\n')
    assert run(package, CALL) == [11, 0]


@pytest.mark.parametrize(
    "spoil",
    [lambda x: b"", lambda x: x[: len(x) // 2], lambda x: x[:900] + bytes(900) + x[1800:]],
    ids=["emptied", "truncated", "overwritten"],
)
@pytest.mark.slow
def test_a_damaged_kernel_mends_itself(package, spoil):
    run(package, CALL)
    damage(package, spoil)
    assert [run(package, CALL), run(package, CALL)] == [[11, 0], [11, 1]]


@pytest.mark.slow
def test_an_upgrade_reaches_the_likelihood_inside_a_graph(package):
    exact = stats.norm(1, 0.5).logpdf([1.1, 0.8, 1.3]).sum()
    assert run(package, WEAR) == approx([exact])
    special = package / "numerics" / "special.py"
    special.write_text(special.read_text().replace("LOG_ROOT_TAU = ", "LOG_ROOT_TAU = 2 + "))
    assert run(package, WEAR) == approx([exact - 6])


@pytest.mark.slow
def test_a_fit_outlasts_an_unwritable_home_single_precision_and_damage(package):
    # A file where a folder is wanted stops even a user who may write anywhere.
    for folder in [package, *(x.parent for x in package.rglob("__init__.py"))]:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    settings = {"HOME": str(package / "constants.py"), "PYTENSOR_FLAGS": "floatX=float32"}
    times = [410.1, 620, 750, 880, 990, 1120]
    loglik = stats.weibull_min(2, scale=900.1).logpdf(times).sum()
    exact = approx([loglik, (sum(t * t for t in times) / 6) ** 0.5, 1], rel=1e-9)
    assert run(package, FIT, **settings) == exact
    damage(package, lambda x: x[: len(x) // 2])
    assert run(package, FIT, **settings) == exact


def test_changed_internals_are_blamed_on_their_library():
    with pytest.raises(ImportError, match="internals of nutpie"), private_interface("nutpie"):
        from nutpie.compile_pymc import Gone  # noqa: F401


RECALLED = """
import pandas as pd, bayescbm as cbm
from bayescbm.inference.native import NativeDensity
made, of = [], NativeDensity.of
NativeDensity.of = lambda *x: made.append(1) or of(*x)
print(cbm.Weibull(shape=2.0).mle(pd.DataFrame({"time": [3.0, 4], "failed": 1}))["scale"], len(made))
"""


@pytest.mark.slow
def test_a_density_is_recalled_without_its_graph_until_the_graph_changes(package):
    scale = approx(12.5**0.5)
    assert [run(package, RECALLED), run(package, RECALLED)] == [[scale, 1], [scale, 0]]
    base = package / "models" / "lifetime" / "base.py"
    base.write_text(base.read_text().replace("log_age - log_scale,", "log_age - 2 * log_scale,"))
    assert run(package, RECALLED) == [approx(12.5**0.25), 1]
