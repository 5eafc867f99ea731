import warnings

import pytest

from bayescbm.errors import silenced, warn
from bayescbm.support import cores


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "cores", lambda: 3)


def test_results_keep_their_order_even_when_the_work_is_nested():
    def row(x):
        return cores.on_all_cores(lambda y: x * y, range(4))

    assert cores.on_all_cores(row, range(9)) == [[x * y for y in range(4)] for x in range(9)]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        cores.on_all_cores(lambda x: 1 / x, [2, 1, 0, 3])


def test_silence_holds_in_the_threads():
    with warnings.catch_warnings(record=True) as caught, silenced():
        warnings.simplefilter("always")
        cores.on_all_cores(warn, ["one", "two"])
    assert not caught
