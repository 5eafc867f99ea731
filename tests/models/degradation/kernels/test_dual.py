"""Every operation on duals, against central differences of SciPy's and NumPy's own functions."""

import math
from collections import namedtuple

import numba
import numpy as np
import pytest
from pytest import approx
from scipy import special

from bayescbm.models.degradation.kernels import dual
from bayescbm.models.degradation.kernels.dual import chain_rule, derivative, named, primal
from bayescbm.numerics.special import log_ndtr, ndtri_exp

Pair = namedtuple("Pair", "x y")
Full = namedtuple("Full", [f"x{at}" for at in range(dual.MOST_PARAMETERS)])


def differentiated(function):
    """Compile ``function(x, y)``, to give each result's value and its slopes along x and y."""
    body = numba.njit(function, error_model="numpy")

    @numba.njit
    def run(values):
        x, y = named(Pair, values, True)
        return [(primal(z), derivative(z, 0), derivative(z, 1)) for z in body(x, y)]

    return lambda *point: np.array(run(np.array(point, dtype=float)))


def by_differences(function, x, y):
    def at(dx, dy):
        return np.array(function(x + dx, y + dy))

    def slope(dx, dy):  # of fourth order
        return (8 * (at(dx, dy) - at(-dx, -dy)) - at(2 * dx, 2 * dy) + at(-2 * dx, -2 * dy)) / 12

    h, k = 1e-3 * abs(x), 1e-3 * abs(y)
    return np.column_stack([at(0, 0), slope(h, 0) / h, slope(0, k) / k])


def arithmetic(x, y):
    added = taken = times = shared = x
    added += y
    taken -= y
    times *= y
    shared /= y
    between = x + y, x - y, x * y, x / y, added, taken, times, shared
    with_floats = x + 1.5, 1.5 + x, x - 1.5, 1.5 - x, x * 1.5, 1.5 * x, x / 1.5, 1.5 / x
    with_integers = y + 2, 2 - y, 2 * y, 2 / y, y / 2
    return (*between, *with_floats, *with_integers, x * x / (x - y), -x, abs(x * y))


def test_arithmetic():
    run = differentiated(arithmetic)
    for point in [(0.7, 2.3), (-4.0, 0.01), (1e6, -3e5)]:
        assert run(*point) == approx(by_differences(arithmetic, *point), rel=1e-6, abs=1e-9)


def test_functions():
    def ours(x, y):
        z = x * y
        simple = math.exp(-z), math.expm1(-z), math.log(z), math.log1p(z), math.sqrt(z)
        normal = math.erfc(z), log_ndtr(z), log_ndtr(-z), ndtri_exp(-z)
        return (*simple, *normal, math.lgamma(z))

    def theirs(x, y):
        z = x * y
        simple = np.exp(-z), np.expm1(-z), np.log(z), np.log1p(z), np.sqrt(z)
        normal = special.erfc(z), special.log_ndtr(z), special.log_ndtr(-z), special.ndtri_exp(-z)
        return (*simple, *normal, special.gammaln(z))

    run = differentiated(ours)
    for point in [(0.01, 0.3), (0.7, 1.2), (2.0, 1.6), (20.0, 3.0)]:
        assert run(*point) == approx(by_differences(theirs, *point), rel=2e-6, abs=1e-12)
    assert run(0.0, 1.0)[4].tolist() == [0, 0, 0]  # a spread of 0 must not give an infinite slope


def test_the_functions_that_change_form_on_each_side_of_the_change():
    def theirs(x, y):
        mills = np.log(special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5)
        return mills, special.exprel(y), max(x, y)

    run = differentiated(
        lambda x, y: (dual.log_mills(x), dual.relative_rise(y), dual.at_least(x, y))
    )
    for point in [(-35, -8), (-25, -2e-4), (-1, 5e-5), (0.5, -5e-5), (900, 2e-4), (5e3, 7)]:
        assert run(*point) == approx(by_differences(theirs, *point), rel=2e-5, abs=1e-12)
    assert run(1.0, 0.0)[1].tolist() == [1, 0, 0.5]


def test_a_constant_becomes_a_dual_with_no_slope():
    def summed(x, y):
        total = 0.0
        for _ in range(int(primal(y))):
            total = total + x * x
        return total, dual.at_least(x, 5.0), x if primal(x) > 0 else 3

    run = differentiated(summed)
    assert run(2, 3).tolist() == [[12, 12, 0], [5, 0, 0], [2, 1, 0]]
    assert run(-2, 0).tolist() == [[0, 0, 0], [5, 0, 0], [3, 0, 0]]


def test_the_chain_rule_passes_on_a_slope_that_is_given():
    def sine(x, y):
        z = x * y
        return (chain_rule(math.sin(primal(z)), math.cos(primal(z)), z),)

    assert differentiated(sine)(0.5, 3)[0] == approx(
        [np.sin(1.5), 3 * np.cos(1.5), np.cos(1.5) / 2]
    )
    assert numba.njit(lambda x: chain_rule(2.0, 3.0, x))(1.0) == 2.0


def test_narrow_duals_carry_their_slopes_back():
    def narrow(x, y):
        inputs = (x * y, x + y, x - y, x / y, x, y, x * x, y * y)
        a, b, c, d, e, f, g, h = dual.narrowed(inputs)
        nested = dual.widened((Pair(a * b + c, math.exp(d) * e), 7, (f / g - h,)), inputs)
        return nested[0].x, nested[0].y * nested[1], nested[2][0]

    def theirs(x, y):
        return x * y * (x + y) + x - y, 7 * np.exp(x / y) * x, y / x**2 - y**2

    assert differentiated(narrow)(0.7, 2.3) == approx(by_differences(theirs, 0.7, 2.3), rel=1e-7)


def test_each_of_the_most_parameters_has_its_own_slope():
    @numba.njit
    def run(values):
        theta, total = named(Full, values, True), 0.0
        for x in theta:
            total = total + x * x
        slopes = [derivative(total, at) for at in range(dual.MOST_PARAMETERS)]
        return slopes, primal((theta, (total, 3))), named(Full, values, None)

    values = np.arange(1.0, dual.MOST_PARAMETERS + 1)
    slopes, bare, floats = run(values)
    assert slopes == (2 * values).tolist()
    assert bare == (tuple(values), (values @ values, 3)) and bare[0].x2 == floats.x2 == 3


def test_wide_and_narrow_duals_do_not_mix():
    with pytest.raises(numba.TypingError):
        differentiated(lambda x, y: (x + dual.narrowed((x, y))[0],))(1, 2)
