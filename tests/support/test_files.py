"""A kill, a second run or a full disk loses nothing."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.support.files import holding, replacing_together

pytestmark = pytest.mark.skipif(os.name == "nt", reason="limits and signals are those of POSIX")

KILLED = """
import itertools, os, sys
from pathlib import Path
from bayescbm.support.files import replacing_together
count = itertools.count()
def kill(event, _):
    if event in ("os.rename", "os.link", "os.rmdir") and next(count) == int(sys.argv[2]):
        os.kill(os.getpid(), 9)
sys.addaudithook(kill)
with replacing_together(Path(sys.argv[1]), ["stale"], "fit") as scratch:
    for name in ("fit", "report", "table"):
        (scratch / name).write_text("new")
"""
OLD, NEW = (
    dict.fromkeys(("fit", "report", "stale"), "old"),
    dict.fromkeys(("fit", "report", "table"), "new"),
)


def files(folder):
    return {x.name: x.read_text() for x in folder.iterdir() if x.is_file()}


def fill(folder):
    folder.mkdir(exist_ok=True)
    for name, text in OLD.items():
        (folder / name).write_text(text)


def test_a_kill_at_any_step_mixes_nothing_and_the_next_run_settles_it(tmp_path):
    ends = []
    for step in range(30):
        fill(folder := tmp_path / str(step))
        run = subprocess.run([sys.executable, "-c", KILLED, folder, str(step)])
        assert set(files(folder).values()) == {files(folder)["fit"]}
        with holding(folder):  # which the killed run held
            assert files(folder) in (OLD, NEW) and len(list(folder.iterdir())) == 3
        ends.append((run.returncode, files(folder)["fit"]))
        if not run.returncode:
            break
    assert set(ends) == {(-9, "old"), (-9, "new"), (0, "new")}


@contextmanager
def room_for(size):
    """Let no file grow past a size, as on a disk that fills up."""
    import resource

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.parametrize("name", ["fit.nc", "table.csv", "table.xlsx"])
@pytest.mark.parametrize("size", [0, 3000])
def test_a_full_disk_is_named_and_leaves_the_old_file(pump_fit, tmp_path, name, size):
    (path := tmp_path / name).write_text("old")
    table = pd.DataFrame({"age": range(2000)})
    write = pump_fit.save if name == "fit.nc" else lambda x: cbm.write_table(table, x)
    with pytest.raises(OSError, match=f"no room to write .*{name}"), room_for(size):
        write(path)
    assert files(tmp_path) == {name: "old"}


def test_a_full_disk_leaves_a_whole_folder(tmp_path):
    fill(tmp_path)
    with (
        pytest.raises(OSError, match="no room"),
        room_for(100),
        replacing_together(tmp_path, ["stale"], "fit") as scratch,
    ):
        (scratch / "fit").write_text("new")
        (scratch / "report").write_text("new" * 100)
    assert files(tmp_path) == OLD and len(list(tmp_path.iterdir())) == 3
