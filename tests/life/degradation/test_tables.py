import numpy as np
import pytest
from scipy import special

import bayescbm as cbm
from bayescbm.life.base import Life
from bayescbm.life.degradation import crossing, tables


@pytest.mark.parametrize(
    ("process", "trend", "shape"),
    [
        (crossing.BROWNIAN, crossing.LINEAR, 1.0),
        (crossing.BROWNIAN, crossing.POWER, 1.3),
        (crossing.BROWNIAN, crossing.POWER, 0.7),
        (crossing.CRACK, crossing.LINEAR, 10.0),
        (crossing.CRACK, crossing.LINEAR, 1e5),
        (crossing.GAMMA, crossing.LINEAR, 1.0),
    ],
)
def test_a_table_holds_the_exact_chances_at_its_nodes(process, trend, shape):
    rng = np.random.default_rng(0)
    gap, rate, surge = rng.lognormal(0, 0.25, (3, 4, 64))
    fields = np.broadcast_arrays(30 * gap, rate, shape, 1.0, (surge - 1) / 5, 100.0, 1.0)
    states, ages = np.stack(fields, axis=-1), np.array([0.0, 1.0, 20.0, 90.0])
    table = tables.tabulate(process, trend, states, ages)
    log_times = table[:, :1] + table[:, 1:2] * tables.NODES
    exact = -np.expm1(-crossing.exact_hazard(process, trend, states, ages, np.exp(log_times)))
    found = special.ndtr(tables.look_up(table, log_times, False))
    np.testing.assert_allclose(found, exact, atol=1e-5)


@pytest.mark.parametrize("family", [cbm.GammaProcess, cbm.Wiener])
@pytest.mark.parametrize(("spread", "diffusion"), [(0.0, 1.0), (0.5, 1.0), (0.1, 12.0)])
def test_quantiles_refined_from_the_table_are_those_of_bisection(family, spread, diffusion):
    life = (
        family("wear", 100, drift=1, drift_spread=spread, diffusion=diffusion, start=0).fit().life()
    )
    levels = np.array([0, 1e-12, 1e-5, 0.01, 0.7, 3, 12, np.inf])
    exact = Life.inverse_values(life, levels)
    np.testing.assert_allclose(life.inverse_values(levels), exact, rtol=1e-8)
