import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescbm.support import rounding
from bayescbm.support.labels import parameter_label

SIZES = st.floats(1e-4, 1e9)


@pytest.mark.parametrize(
    ("figures", "written"),
    [
        ((269.3, 184.6, 378.2), "270 (180 to 380)"),
        ((255_414, 201_300, 330_950), "260,000 (200,000 to 330,000)"),
        ((1234.56, 1233.9, 1235.2), "1,234.6 (1,233.9 to 1,235.2)"),
        ((563.2, 21.3, 15_108), "560 (21 to 15,000)"),
        ((12.34, -1e-9, 40.7), "12 (0 to 41)"),
        ((255_414, 255_414, 255_414), "255,000"),
        ((812, 96.2, math.inf), "810 (96 or more)"),
        ((math.inf, math.inf, math.inf), "never"),
    ],
)
def test_a_figure_keeps_the_digits_that_its_interval_supports(figures, written):
    assert rounding.estimate(*figures) == written


@given(SIZES, st.floats(1e-4, 10))
def test_rounding_moves_a_figure_by_a_tenth_of_its_interval_at_most(value, share):
    assert abs(rounding.rounded(value, share * value) - value) <= 0.1001 * share * value


@given(SIZES, st.floats(0, 0.5), st.floats(1e-4, 0.5))
def test_a_setting_stays_in_its_range(value, above, below):
    low, high = value * (1 - below), value * (1 + above)
    assert low * (1 - 2e-6) <= rounding.within(value, low, high) <= high * (1 + 2e-6)


def test_a_setting_at_its_cap_is_rounded_down():
    assert rounding.within(228.7, 188, 262) == 230
    assert rounding.within(228.7, 188, 228.7) == 228


def test_a_high_availability_is_not_rounded_to_certainty():
    assert rounding.outcome("availability", 0.999_87, 0.999_6, 0.999_96) == (
        "99.987% (99.96% to 99.996%)"
    )


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("initial_spread", "Spread of initial defect"),
        ("minor_scale", "Scale of the minor stage"),
        ("GeneralPath 2: start_on_life", "GeneralPath 2: link of level when new to life"),
        ("scale[site_a: <b>]", "Scale (site_a: <b>)"),
        ("coefficients[crack_mm]", "Effect of crack length"),
        ("coefficients[oil_ppm]", "Effect of oil_ppm"),
    ],
)
def test_parameters_get_words_and_users_names_stay(name, label):
    assert parameter_label(name, {"study": {"labels": {"crack_mm": "crack length"}}}) == label
