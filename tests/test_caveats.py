import json
import pickle

import pytest

import bayescbm as cbm
from bayescbm.caveats import gathered

MISFIT = cbm.Caveat("misfit", "The lives bend away from one Weibull.", "Try FailureModes.")


def test_a_caveat_is_its_text():
    text = "The lives bend away from one Weibull. Try FailureModes."
    assert isinstance(MISFIT, str) and text == MISFIT and json.loads(json.dumps(MISFIT)) == text


def test_it_keeps_its_parts():
    back = pickle.loads(pickle.dumps(MISFIT))
    assert back.to_dict() == MISFIT.to_dict() == cbm.Caveat(**MISFIT.to_dict()).to_dict()
    assert (MISFIT.about("Pump").kind, MISFIT.about("Pump")) == ("misfit", f"Pump: {MISFIT}")


def test_caveats_are_gathered_once_and_by_weight():
    rough = cbm.Caveat("precision", "The cost is rough.", "Simulate more.")
    found = gathered(["Plain.", rough], [MISFIT, rough])
    assert [x.kind for x in found] == ["misfit", "precision", "other"]


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="kind is one of"):
        cbm.Caveat("The text first.", "misfit")
