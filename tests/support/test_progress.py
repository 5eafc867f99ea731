import re
import time

import pytest
from pytest import approx

from bayescbm.cli.terminal import plain_errors
from bayescbm.support import cores, progress


def done():
    return progress._PART.get().bar.done


def test_nested_parts_in_threads_fill_one_bar():
    def member(_):
        with progress.shown("Inner", asked=True), progress.part(0.25):
            progress.reached(0.5)

    with progress.shown("Outer"):
        with progress.part(0.4):
            progress.reached(0.5)
            progress.reached(0.1)
            assert done() == approx(0.2)
        with progress.part(0.5):
            cores.on_all_cores(member, range(3))
            assert done() == approx(0.4 + 0.5 * 0.75)
        assert progress._PART.get().bar.title == "Outer"


def test_quick_work_says_nothing(capsys):
    with progress.shown("Fitting"):
        progress.reached(0.5)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("terminal", ["0", "1"])
def test_long_work_gives_the_time_left(terminal, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_LONG", 0.01)
    monkeypatch.setattr(progress, "_BETWEEN_LINES", 0.02)
    said, wanted = "", r"Fitting.*25% done, about \d+ s left"
    with progress.shown("Fitting"):
        progress.reached(0.25)
        for _ in range(600):
            time.sleep(0.05)
            if re.search(wanted, said := said + capsys.readouterr().err):
                break
    assert re.search(wanted, said) and ("\x1b[" in said) == (terminal == "1")


@pytest.mark.parametrize("as_json", [False, True])
def test_a_program_that_asks_for_json_is_sent_no_progress(as_json, capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_LONG", 0.0)
    monkeypatch.setattr(progress, "_BETWEEN_LINES", 0.01)
    with plain_errors(as_json):
        painter, said = progress._PART.get().bar._painter, ""
        while not (said := capsys.readouterr().err) and not painter.done():
            time.sleep(0.01)
    assert ("Starting" in said) != as_json
