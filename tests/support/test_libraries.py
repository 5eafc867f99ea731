import sys

from bayescbm.support.libraries import put_off


def test_a_module_that_is_put_off_loads_at_its_first_use(monkeypatch):
    def load():
        import colorsys

        return colorsys

    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    with put_off("colorsys", load):
        import colorsys
    assert "colorsys" not in sys.modules
    assert colorsys.rgb_to_hsv(1, 0, 0) == (0, 1, 1) and "colorsys" in sys.modules


def test_a_module_that_is_loaded_stays():
    with put_off("os", lambda: None):
        import os
    assert sys.modules["os"] is os and os.sep
