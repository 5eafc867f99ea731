from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bayescbm as cbm

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public():
    """The folder of other people's data, which the project does not ship."""
    folder = Path(__file__).parents[2] / "shared" / "data" / "public"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data/public")
    return folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if hasattr(matplotlib, "pyplot"):
        matplotlib.pyplot.close("all")


@pytest.fixture
def base():
    """Twelve lives whose maximum likelihood is shape 2.7886 and scale 1268.3."""
    time = [410, 620, 750, 880, 990, 1120, 1300, 500, 900, 1200, 1400, 1400]
    return pd.DataFrame({"time": time, "failed": [1] * 7 + [0] * 5})


@pytest.fixture(scope="session")
def pump_fit():
    """The pumps under the priors for which the posterior is known by quadrature."""
    model = cbm.Weibull(cbm.prior.LogNormal(np.log(2), 0.5), cbm.prior.LogNormal(np.log(500), 1))
    return model.fit(cbm.datasets.pumps(), seed=1, draws=5000)


@pytest.fixture(scope="session")
def pump_costs():
    return cbm.Costs(preventive=25_000, failure=162_200)
