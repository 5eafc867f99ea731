import threading
import time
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


def test_uneven_work_shares_its_own_and_an_index_error_is_not_taken_for_the_end():
    def nested(x):
        return sum(cores.on_all_cores(lambda y: x * y, range(4)))

    assert cores.on_all_cores(nested, range(50), uneven=True) == [6 * x for x in range(50)]
    with pytest.raises(IndexError):
        cores.on_all_cores(lambda at: [0, 1][at], range(9))


def test_an_interrupt_stops_the_other_threads():
    began = []

    def work(_):
        if threading.current_thread() is threading.main_thread():
            while not began:
                time.sleep(0.001)
            raise KeyboardInterrupt
        began.append(True)
        for _ in range(3000):
            cores.heed_interrupt()
            time.sleep(0.01)
        began.append(False)

    with pytest.raises(KeyboardInterrupt):
        cores.on_all_cores(work, range(cores.cores()))
    assert all(began)
