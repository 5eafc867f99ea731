import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from bayescbm import pf

EXPONENTS = [0.0, 1.0, 2 - 1e-12, 2.0, 2 + 1e-12, 3.0, 4.2]


def test_life_of_the_thesis():
    assert pf.life(0.1, 0.02, 4.2) == pytest.approx(526.784, abs=1e-3)


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_time_to_a_size_is_the_integral_of_the_law(exponent):
    expected, _ = integrate.quad(lambda a: 1 / (0.02 * a ** (exponent / 2)), 2.0, 53.0)
    assert pf.time_to(53, 2, 0.02, exponent) == pytest.approx(expected, rel=1e-9)


@given(st.floats(0.01, 0.9), st.floats(1e-6, 10), st.floats(0.5, 6) | st.sampled_from(EXPONENTS))
def test_the_solvers_undo_each_other(initial, rate, exponent):
    life = pf.life(initial, rate, exponent)
    assert pf.size_at(life, initial, rate, exponent) == pytest.approx(1, rel=1e-8)
    assert pf.solve_rate(life, initial, exponent) == pytest.approx(rate, rel=1e-9)
    assert pf.solve_initial(life, rate, exponent) == pytest.approx(initial, rel=1e-8)


def test_the_curve_ends_cleanly():
    blow_up = pf.time_to(np.inf, 0.1, 0.02, 4.2)
    assert blow_up == pytest.approx(0.1**-1.1 / (0.02 * 1.1))
    assert np.isinf(pf.size_at([1.001 * blow_up, np.inf], 0.1, 0.02, 4.2)).all()
    assert np.isinf(pf.time_to(np.inf, 0.1, 0.02, [1, 2])).all()
    assert pf.life(1.5, 0.02, 3) == 0
    assert pf.solve_initial(1e6, 0.02, 1) == 0


def test_worst_errors_of_the_thesis():
    defects = np.linspace(0.05, 0.3, 200)
    surface = pf.error_surface([0.5, 0.4, 0.3, 0.2, 0.1], defects, defects, 4.2)
    assert 100 * surface.max(axis=(1, 2)) == pytest.approx([63.2, 33.6, 18.8, 10.0, 4.2], abs=0.05)
    assert surface[0].argmax() == np.ravel_multi_index((199, 0), (200, 200))
    assert np.diagonal(surface, axis1=1, axis2=2) == pytest.approx(0)


def test_the_worst_case_limit_gives_up_life():
    assert pf.worst_case_limit(10) == pytest.approx(33.333, abs=1e-3)
    assert pf.life_given_up(0.1, [0.3, 0.2], 4.2) == pytest.approx([0.203, 0.099], abs=5e-4)
    assert pf.life_given_up(0.3, 0.1, 4.2) < 0


def test_the_baseline_is_right_when_its_assumptions_are():
    life = pf.life(5, 1e-4, 3, critical=50)
    reading = pf.size_at(0.6 * life, 5, 1e-4, 3)
    left = pf.baseline_remaining_life([1, reading, 60], life, 3, critical=50, assumed=0.1)
    assert left == pytest.approx([life, 0.4 * life, 0])


def test_scatter_follows_the_elasticities():
    scatter = pf.compare_scatter(0.02, 0.1, 4.2)
    assert scatter["rate"] == pytest.approx(0.02, rel=0.005)
    assert scatter["initial"] == pytest.approx(0.02 * 1.1 / (1 - 0.1**1.1), rel=0.005)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pf.life(0.1, 0.02, -1.1), "exponent of 4.2"),
        (lambda: pf.life(0, 0.02, 3), "initial"),
        (lambda: pf.size_at(np.nan, 0.1, 0.02, 3), "NaN"),
        (lambda: pf.solve_rate(10, 2, 3), "smaller than the critical"),
        (lambda: pf.worst_case_limit(10, 30), "share"),
        (lambda: pf.error_surface(0.8, 0.3, 0.1, 4.2), "condition"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
