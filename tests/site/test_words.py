"""Finding components, positions and replacements in the text of orders."""

import numpy as np
import pandas as pd
import pytest

from bayescbm.errors import DataError
from bayescbm.site.components import find_components, positions_named, read_all, sort_orders
from bayescbm.site.settings import ComponentSettings
from bayescbm.site.words import Reader
from tests.simulated import sites


def sorted_out(texts, costs, components=None, **synonyms):
    texts, costs = pd.Series(texts), np.asarray(costs, dtype=float)
    said = read_all(reader := Reader(texts, synonyms), texts)
    components = components or find_components(said, costs)
    return components, sort_orders(said, costs, components, reader)


@pytest.mark.parametrize(
    ("text", "part", "places", "replaces"),
    [
        ("C/O L/H slew gear box", "slew gearbox", "left", True),
        ("RIGHT HAND ENGINE FAILURE - CHANGE OUT", "engine", "right", True),
        ("P-101 noisy, replace NDE brg", "bearing", "nde", True),
        ("Mech seal replaced due to leak", "mechanical seal", "", True),
        ("Fit new No. 2 idlers LH&RH", "idler", "#2 left right", True),
        ("Quote to replace rear motor", "motor", "rear", False),
        ("replace tank to pump hose", "pump hose", "", True),
        ("", "", "", False),
    ],
)
def test_what_an_order_says(text, part, places, replaces):
    said = Reader([text]).said(text)
    assert (said.part, said.places) == (tuple(part.split()), set(places.split()))
    assert said.replaces == replaces


def test_every_simulated_replacement_is_found_and_no_small_job_is_taken_for_one():
    log, _, truth = sites.site(3)
    components, found = sorted_out(log["Description"], log["Cost"])
    real = found["replacement"] & found["component"].isin([x.names[0] for x in sites.QUARRY])
    assert found["component"].where(real, "").tolist() == truth["component"].tolist()
    assert [" ".join(x) for x in found["places"][real]] == truth["position"][real].tolist()
    positions = {x.name: x.positions for x in components}
    assert positions["final drive"] == ["left", "right"] and positions["engine"] == []


def test_cost_tells_a_change_out_from_a_small_job_in_the_same_words():
    orders = {
        "Replace engine": (90_000, True),
        "C/O engine": (80_000, True),
        "Engine change out": (0, True),
        "replace eng": (150, False),
        "Engine knocking badly": (400, False),
        "Engine seized": (70_000, True),
        "Repair engine": (60_000, False),
        "Replace engine fuel pump": (25_000, False),
        "Leak on engine": (60_000, False),
    }
    costs, truth = zip(*orders.values(), strict=True)
    found = sorted_out(list(orders), costs)[1]
    assert (found["replacement"] & (found["component"] == "engine")).tolist() == list(truth)


def test_a_study_file_corrects_the_words():
    drive = ComponentSettings(name="drive", phrases=["final drive", "travel reducer"])
    texts = ["Replace FD", "C/O travel reducers", "Replace seat"]
    found = sorted_out(texts, [9, 9, 9], [drive], fd="final drive")[1]
    assert found["component"].tolist() == ["drive", "drive", ""]
    with pytest.raises(DataError, match="listed for both"):
        sorted_out(texts, [9, 9, 9], [drive, ComponentSettings(name="drive final")])


def test_which_positions_an_order_means():
    corners = [(x, y) for x in ("left", "right") for y in ("front", "rear")]
    assert positions_named(frozenset({"left", "rear"}), corners) == ([1], True)
    assert positions_named(frozenset({"left"}), corners) == ([0, 1], False)
    assert positions_named(frozenset({"both", "rear"}), corners) == ([1, 3], True)
    assert positions_named(frozenset({"left"}), [()]) == ([0], True)
