import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import bayescbm as cbm
from bayescbm import prior
from bayescbm.prior import Support


@given(st.floats(0.01, 0.45), st.floats(0.5, 0.99), st.floats(0.5, 0.99))
def test_an_interval_has_equal_tails_on_every_support(low, high, mass):
    for support in (Support.POSITIVE, Support.REAL, Support.UNIT):
        found = prior.between(low, high, mass).on(support).distribution(support)
        assert found.cdf([low, high]) == approx([(1 - mass) / 2, (1 + mass) / 2], abs=1e-6)


@pytest.mark.parametrize(
    "belief", [prior.LogNormal(1, 0.1), prior.Normal(3, 1), prior.Gamma(40, 2), prior.Beta(40, 60)]
)
def test_widening_doubles_the_spread(belief):
    wide = belief.widened(2).distribution()
    assert wide.std() == approx(2 * belief.distribution().std(), rel=0.03)
    assert wide.median() == approx(belief.distribution().median(), rel=0.03)


def test_roller_bearing_life():
    life = prior.bearing_life(80, 10, material=2, trust=2).distribution()
    assert life.median() == approx(2 * 1024)
    assert life.ppf(0.95) == approx(4 * 1024)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prior.between(3, 1.5), "must be below"),
        (lambda: prior.between(1, 2, mass=90), "between 0 and 1"),
        (lambda: prior.LogNormal(500, 1), "did you mean log"),
        (lambda: prior.Gamma(1, float("nan")), "finite"),
        (lambda: cbm.Weibull(shape=-1), "above 0"),
        (lambda: cbm.Weibull(shape=(1.5, 3)), "prior.between"),
        (lambda: cbm.Weibull(shape=prior.Uniform(-1, 1)), "does not suit"),
        (lambda: cbm.Weibull(scale=100, b_life=20), "only one"),
    ],
)
def test_a_mistaken_prior_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_printing_a_model_shows_each_prior():
    text = str(cbm.Weibull(shape=prior.between(1.5, 3)))
    assert "between 1.5 and 3 (90% sure)" in text
    assert "default" in text
