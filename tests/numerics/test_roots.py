import numpy as np
from pytest import approx
from scipy import stats

from bayescbm.numerics.roots import first_reaching

LEVELS = np.geomspace(1e-9, 30, 25)


def test_smooth_functions_are_inverted_in_half_the_steps_of_bisection():
    law, calls = stats.lognorm([[0.1], [1.0], [3.0]], scale=[[1e-6], [5.0], [1e9]]), []

    def hazard(t):
        calls.append(t)
        return -law.logsf(t)

    found = first_reaching(hazard, LEVELS, (3,))
    assert -law.logsf(found) == approx(np.tile(LEVELS, (3, 1)), rel=1e-8)
    assert len(calls) <= 21


def test_a_jump_and_the_start_of_a_flat_stretch_are_found():
    levels = np.array([0.5, 1.0, 2.0, 6.5])
    assert first_reaching(np.floor, levels, ()) == approx([1, 1, 2, 7], rel=1e-10)


def test_levels_that_are_reached_at_once_or_never():
    levels = np.array([0.0, 0.1, 0.7, 2.0, np.inf])
    found = first_reaching(lambda t: 0.2 + t / (1 + t), levels, ())
    assert found == approx([0, 0, 1, np.inf, np.inf], rel=1e-10)
