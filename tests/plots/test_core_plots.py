import numpy as np
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm import plots


def line(ax, label):
    return next(x for x in ax.lines if x.get_label().startswith(label)).get_xydata().T


def test_survival_shows_the_fit_over_the_records(pump_fit):
    ax = plots.survival(pump_fit)
    age, survival = line(ax, "Posterior mean")
    assert survival == approx(pump_fit.life().predictive().survival(age).to_numpy(), abs=0.02)
    assert line(ax, "Records")[1][-1] < 0.5
    assert ax.get_xlabel() == "Age (days)"


def test_a_weibull_is_straight_on_weibull_paper():
    age, height = line(plots.weibull_probability(cbm.Weibull(2.5, 100).fit()), "Posterior")
    assert height == approx(2.5 * np.log(age / 100), abs=1e-6)


def test_hazard():
    age, rate = line(plots.hazard(cbm.Weibull(2, 100).fit()), "Posterior")
    assert rate == approx(2 * age / 100**2)


def test_the_cost_curve_marks_its_lowest_point(pump_fit, pump_costs):
    plan = cbm.decide.age_replacement(pump_fit.thin(500).life(), pump_costs)
    ax = plots.cost_curve(plan)
    assert line(ax, "Best").ravel() == approx([plan.best["age"], plan.expected])
    assert line(ax, "Posterior mean")[1].min() == approx(plan.expected, rel=1e-3)


def test_prior_against_posterior(pump_fit):
    labels = plots.prior_posterior(pump_fit, "shape").get_legend_handles_labels()[1]
    assert {label.split()[0].rstrip(":,") for label in labels} >= {"Prior", "Posterior"}
    with pytest.raises(ValueError, match="Did you mean 'shape'"):
        plots.prior_posterior(pump_fit, "shap")


def test_a_dollar_sign_is_not_mathematics(pump_fit, pump_costs):
    life = pump_fit.thin(100).life()
    life.time_unit = r"$\nonsense$"
    for ax in (plots.hazard(life), plots.cost_curve(cbm.decide.age_replacement(life, pump_costs))):
        ax.figure.canvas.draw()  # would raise, were it parsed
        assert r"\$" in ax.get_xlabel()


def test_notebook_displays_escape_text(pump_fit, pump_costs):
    life = pump_fit.thin(100).life()
    life.time_unit = "<b>"
    assert "&lt;b&gt;" in cbm.decide.age_replacement(life, pump_costs)._repr_html_()
    assert "<table" in pump_fit._repr_html_()


def test_density():
    age, height = line(plots.density(cbm.Weibull(2, 100).fit()), "Posterior")
    assert height == approx(stats.weibull_min(2, scale=100).pdf(age), abs=2e-6)
