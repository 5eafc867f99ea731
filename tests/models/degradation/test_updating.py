"""Nothing is frozen by a first fit, and nothing depends on the order of rows."""

import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated import cases, wear

SAMPLING = {"seed": 1, "draws": 200, "chains": 2}
UNSTATED = {
    "wiener_noisy": cbm.Wiener("wear", trend="power", noise=None),
    "gamma_process": cbm.GammaProcess("wear"),
    "general_path": cbm.GeneralPath("wear", trend="exponential"),
    "paris": cbm.Paris("size", 50),
    "paris_indirect": cbm.Paris("size"),
}


@pytest.mark.parametrize("name", UNSTATED)
def test_the_order_of_rows_moves_no_default(name):
    model, tables, rng = UNSTATED[name], cases()[name].draw(0)[1:], np.random.default_rng(0)
    expected = model.ready_for(model.tables(*tables))
    for _ in range(5):
        shuffled = (x.iloc[rng.permutation(len(x))] for x in tables)
        assert model.ready_for(model.tables(*shuffled)) == expected


@pytest.fixture(scope="module")
def worn():
    """Twelve units that start at 20, and are read every 5 days and as they fail at 100."""
    rng, lives, readings = np.random.default_rng(0), [], []
    for unit, drift in enumerate(1 + 0.15 * np.linspace(-1.5, 1.5, 12)):
        signal, life = wear.brownian(rng, wear.AGES, 20 + 1.05 * drift * wear.AGES, 1.0, 100)
        seen = np.flatnonzero(life > wear.AGES)[::50]
        rows = {"time": [*wear.AGES[seen], life], "w": [*signal[seen], 100]}
        lives.append({"unit": unit, "time": life, "failed": 1})
        readings.append(pd.DataFrame({"unit": unit, **rows}))
    return pd.DataFrame(lives), pd.concat(readings, ignore_index=True)


def test_readings_that_come_after_the_lives_set_the_start(worn):
    with silenced():
        fit = cbm.Wiener("w", 100).fit(worn[0], **SAMPLING).update(readings=worn[1])
    assert fit.model.start == 20
    median = fit.life().predictive().quantile(0.5).item()
    assert median == pytest.approx(np.exp(np.log(worn[0]["time"]).mean()), rel=0.06)


@pytest.mark.slow
def test_a_first_fit_of_young_units_does_not_hold_the_threshold(worn):
    young = worn[0].assign(time=5.0, failed=0), worn[1][worn[1]["time"] <= 5]
    with silenced():
        fit = cbm.Wiener("w").fit(*young, **SAMPLING).update(*worn)
    assert fit.model == cbm.Wiener("w").ready_for(fit.model.tables(*worn))
    assert fit.posterior["threshold"].median() == pytest.approx(100, abs=1)


def test_a_life_in_rows_is_the_same_life(worn):
    lives, readings = worn[0].assign(entry=3.0), worn[1][worn[1]["w"] < 90]
    rows = pd.concat([lives.assign(entry=30.0), lives.assign(time=30.0, failed=0)])
    model = cbm.Wiener("w", 100, drift=1, diffusion=1, start=20)
    assert model.loglik(rows, readings) == pytest.approx(model.loglik(lives, readings))
    with pytest.raises(cbm.DataError, match="more than one life"):
        model.loglik(rows.assign(entry=0.0), readings)
