import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import bayescbm as cbm

MODEL = cbm.WeibullPHM(["z"])
VALUES = {"shape": 1.7, "scale": 90.0, "coefficients": {"z": 0.4}}
LIVES = pd.DataFrame({"unit": ["a", "b"], "time": [50.0, 70.0], "failed": [1, 0]})
READINGS = pd.DataFrame(
    {"unit": list("aaabb"), "time": [0.0, 20, 35, 0, 40], "z": [1.0, 2, 4, 0.5, 3]}
)


def hazard(t, z):
    return 1.7 / 90 * (t / 90) ** 0.7 * np.exp(0.4 * z)


def run_up(*spells):
    return sum(integrate.quad(hazard, start, end, (z,))[0] for start, end, z in spells)


A, B = [(0, 20, 1), (20, 35, 2), (35, 50, 4)], [(0, 40, 0.5), (40, 70, 3)]
EXPECTED = np.log(hazard(50, 4)) - run_up(*A, *B)


def loglik(lives=LIVES, readings=READINGS, model=MODEL):
    return model.loglik(lives, readings, **VALUES)


def rows(spells=(A, B)):
    table = [(unit, *spell) for unit, life in zip("ab", spells, strict=True) for spell in life]
    table = pd.DataFrame(table, columns=["unit", "entry", "time", "z"])
    return table.assign(failed=(table["time"] == 50).astype(int))


@pytest.mark.parametrize(
    ("file", "shape", "scale", "value", "coefficients"),
    [
        (
            "capacitors",
            2.748694,
            664650.7,
            -244.2423,
            {"temperature": 0.0794501, "voltage": 0.016247},
        ),
        (
            "stanford_heart",
            0.563359,
            116.4864,
            -489.5339,
            {"age": 0.0322017, "year": -0.115465, "surgery": -0.756154, "transplant": -0.102329},
        ),
    ],
)
@pytest.mark.slow
def test_published_maxima(public, file, shape, scale, value, coefficients):
    lives, model = pd.read_csv(public / f"{file}.csv"), cbm.WeibullPHM(list(coefficients))
    found = model.mle(lives)
    assert (found["shape"], found["scale"]) == pytest.approx((shape, scale), rel=2e-6)
    assert found["coefficients"] == pytest.approx(coefficients, rel=1e-5)
    assert model.loglik(lives, **found) == pytest.approx(value, abs=1e-4)


def test_fan_blades_printed_fit_is_not_the_maximum(blades):
    model = cbm.WeibullPHM(["crack_mm"])
    printed = {"shape": 1.0012, "scale": 710_040, "coefficients": {"crack_mm": 0.0293}}
    assert model.loglik(*blades, **printed) == pytest.approx(-90.43, abs=0.005)
    found = model.mle(*blades)
    assert found["shape"] == pytest.approx(0.2814, abs=1e-4)
    assert found["coefficients"]["crack_mm"] == pytest.approx(0.3081, abs=1e-4)
    assert model.loglik(*blades, **found) == pytest.approx(-73.073, abs=1e-3)
    life = cbm.WeibullPHM(["crack_mm"], **printed).fit().life(crack_mm=53)
    assert life.hazard(169_700).item() == pytest.approx(6.651e-6, rel=1e-4)


def test_both_layouts_match_quadrature_in_any_row_order():
    assert loglik() == pytest.approx(EXPECTED)
    assert loglik(LIVES[::-1], READINGS[::-1]) == pytest.approx(EXPECTED)
    assert loglik(rows(), None) == pytest.approx(EXPECTED)
    assert loglik(rows()[::-1], None) == pytest.approx(EXPECTED)
    assert cbm.WeibullPHM(["z"], **VALUES).loglik(LIVES, READINGS) == pytest.approx(EXPECTED)


def test_split_repeated_blank_and_zero_length_rows_change_nothing():
    split = [(0, 8, 1), (8, 20, 1), (20, 20, 9), *A[1:]], [*B, (70, 70, 8)]
    assert loglik(rows(split), None) == pytest.approx(EXPECTED)
    blank = pd.DataFrame({"unit": ["b"], "time": [55.0], "z": [np.nan]})
    assert loglik(readings=pd.concat([READINGS, READINGS, blank])) == pytest.approx(EXPECTED)


def test_the_reading_at_failure_is_not_used():
    last = pd.DataFrame({"unit": ["a"], "time": [50.0], "z": [99.0]})
    assert loglik(readings=pd.concat([READINGS, last])) == pytest.approx(EXPECTED)


def test_late_entry_counts_and_failures_found_later():
    entered = np.log(hazard(50, 4)) - run_up((25, 35, 2), A[2], *B)
    assert loglik(LIVES.assign(entry=[25, 0])) == pytest.approx(entered)
    assert loglik(LIVES.assign(count=[1, 3])) == pytest.approx(EXPECTED - 2 * run_up(*B))
    found = pd.DataFrame({"unit": ["a", "b"], "lower": [30, 70], "upper": [50, np.nan]})
    window = np.log(-np.expm1(-run_up((30, 35, 2), A[2])))
    assert loglik(found) == pytest.approx(window - run_up(A[0], (20, 30, 2), *B))


def test_time_before_the_first_reading_is_left_out_unless_stated():
    late = READINGS.drop(index=0)
    assert loglik(readings=late) == pytest.approx(EXPECTED + run_up(A[0]))
    assert loglik(LIVES, late, cbm.WeibullPHM(["z"], as_new={"z": 1})) == pytest.approx(EXPECTED)
    fit = cbm.WeibullPHM(["z"], **VALUES).fit(LIVES, late)
    assert any("before the first reading of 1 life" in caveat for caveat in fit.caveats)


def test_midpoint_rule_averages_and_says_that_it_looks_ahead():
    spells = (0, 20, 1.5), (20, 35, 3), (35, 50, 4), (0, 40, 1.75), (40, 70, 3)
    model = cbm.WeibullPHM(["z"], between_readings="midpoint", **VALUES)
    assert model.loglik(LIVES, READINGS) == pytest.approx(np.log(hazard(50, 4)) - run_up(*spells))
    assert any("before it was taken" in caveat for caveat in model.fit(LIVES, READINGS).caveats)


def test_one_asset_can_have_several_lives():
    lives = pd.DataFrame({"unit": "p", "time": [50.0, 30.0], "failed": [1, 0], "z": [1.0, 2.0]})
    expected = np.log(hazard(50, 1)) - run_up((0, 50, 1), (0, 30, 2))
    assert loglik(lives, None) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lives", "readings", "message"),
    [
        (LIVES, READINGS.replace({35: 51}), r"row 2 \(51\).*after the end.*unit 'a'"),
        (LIVES, READINGS.assign(unit=list("aaabq")), r"row 4 \('q'\).*unknown unit"),
        (LIVES, READINGS.replace({35: 20}), r"rows 1 \(20\), 2 \(20\).*duplicate times"),
        (LIVES, READINGS.assign(z=3.0), "'z' is constant"),
        (LIVES, READINGS.rename(columns={"z": "zz"}), "'z' is missing.*Did you mean 'zz'"),
        (LIVES, READINGS.assign(z=list("12x45")), r"'z', row 2 \('x'\)"),
        (LIVES, READINGS[:3], r"row 1 \('b'\).*lacks a reading of 'z'"),
        (LIVES.assign(z=[1, np.nan]), None, "'z', row 1.*missing"),
        (LIVES.assign(z=[1, 2]), READINGS, "'z' is in both"),
        (LIVES.assign(z=[1, 2], entry=[50, 0]), None, "row 0.*zero length"),
        (rows().replace({"entry": {35: 30}}), None, r"row 2 \(30\).*overlaps"),
        (rows().assign(failed=[1, 0, 0, 0, 0]), None, "row 1.*follows its failure"),
        (LIVES.assign(unit="a"), READINGS[:3], "several lives share this name"),
        (LIVES.drop(columns="unit"), READINGS, "no column 'unit'"),
        (None, READINGS, "Give a lives table"),
    ],
)
def test_bad_tables_are_named(lives, readings, message):
    with pytest.raises(cbm.DataError, match=message):
        MODEL.fit(lives, readings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficients": {"zz": 1}}, "Did you mean 'z'"),
        ({"covariates": ["z", "z"]}, "twice"),
        ({"covariates": ["time"]}, "cannot be a covariate"),
        ({"bands": {"z": [3, 1]}}, "must rise"),
        ({"bands": 1}, "at least 2"),
        ({"age_bands": [0]}, "above 0"),
        ({"between_readings": "midpont"}, "Did you mean 'midpoint'"),
        ({"scale": 1, "typical_hazard": 1}, "only one"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cbm.WeibullPHM(**{"covariates": ["z"]} | options)


def test_loglik_names_what_it_lacks():
    with pytest.raises(ValueError, match=r"'coefficients\[z\]', 'scale'"):
        MODEL.loglik(LIVES, READINGS, shape=2)
    with pytest.raises(ValueError, match="Did you mean 'shape'"):
        MODEL.loglik(LIVES, READINGS, shap=2)
