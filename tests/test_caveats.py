import json
import pickle

import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.caveats import gathered
from bayescbm.inference.diagnostics import Diagnostics
from bayescbm.inference.findings import Finding, failures, traced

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


def test_what_holds_for_several_parts_is_said_once_and_names_them():
    pump, fan = (pickle.loads(pickle.dumps(MISFIT.about(x))) for x in ("Pump", "Fan"))
    assert gathered([pump], gathered([fan, pump])) == (f"Pump, Fan: {MISFIT}",)
    assert gathered([pump, MISFIT, fan]) == (MISFIT,)


def test_two_unlike_sites_are_named_as_the_cause_of_all_that_fails():
    ages = np.random.default_rng(0).weibull(4, 200) * np.repeat([100, 400], 100)
    lives = pd.DataFrame({"time": ages, "failed": 1, "site": np.repeat(["dry", "wet"], 100)})
    fit = cbm.Weibull().fit(lives, seed=1)
    assert not fit.checks()["passed"][["curve", "groups"]].any()
    assert [x for x in fit.caveats if x.kind == "misfit"] == [fit.checks()["finding"]["groups"]]


def test_of_checks_that_upset_each_other_the_first_is_the_cause():
    found = [Finding(x, False, x.upper()) for x in "abc"]
    assert [x.finding for x in traced(found, {"a": ["b"], "b": ["a"]})] == ["A", "A", "C"]
    assert failures(traced(found, {"c": ["a"]})) == ["C", "B"]


def test_every_sign_of_unsettled_draws_is_in_one_caveat():
    (caveat,) = Diagnostics("NUTS", 3, 1.2, 50, 60).problems
    assert all(sign in caveat for sign in ("3 divergences", "R-hat 1.200", "only 50"))
