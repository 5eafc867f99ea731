import numba
import numpy as np
from scipy import special

from bayescbm.numerics.exponentials import exp_in_place, vector_log, vector_mills


def test_it_agrees_with_numpy_to_15_digits():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-708, 709, 50_000), rng.normal(0, 1, 50_000) ** 5 / 100)
    np.testing.assert_allclose(exp_in_place(x.copy()), np.exp(x), rtol=8e-16)
    table = x[-600:].reshape(20, 30).T
    np.testing.assert_allclose(exp_in_place(table.copy("K"), -1.0), np.exp(-table), rtol=8e-16)


def test_the_ends_of_the_range():
    found = exp_in_place(np.array([-np.inf, -1e300, -800, 0, 800, 1e300, np.inf, np.nan]))
    np.testing.assert_array_equal(found, [0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan])


def test_the_logarithm_agrees_with_numpy():
    x = np.append(np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 3001))
    found = numba.njit(lambda x: [vector_log(each) for each in x])(x)
    np.testing.assert_allclose(found, np.log(x), rtol=1e-11)


def test_the_normal_tail_agrees_with_scipy():
    z = np.append(np.linspace(0, 40, 4001), [1e3, 1e9, np.inf])
    found = numba.njit(lambda z: [vector_mills(x) for x in z])(z)
    np.testing.assert_allclose(found, np.sqrt(np.pi / 2) * special.erfcx(z / 2**0.5), rtol=1e-8)
