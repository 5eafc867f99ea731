import random
import secrets
from pathlib import Path

import hypothesis.core
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bayescbm as cbm

matplotlib.use("agg")


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, help="add this number to every seed")


def pytest_configure(config):
    shift = config.getoption("--shift-seeds")
    settings.register_profile(
        "seeded", derandomize=not shift, deadline=None, database=None, max_examples=40
    )
    settings.load_profile("seeded")
    if shift:
        hypothesis.core.global_force_seed = shift
        shift_seeds(shift)


def pytest_runtest_setup(item):
    """Make the seeds repeatable that the package picks when a call gives none."""
    secrets.randbits = random.Random(item.nodeid).getrandbits


def shift_seeds(shift):
    """Shift seeds where they are used, so that those of the data and of the sampler all move."""
    if not shift:
        return
    import nutpie

    generator, sample = np.random.default_rng, nutpie.sample

    def shifted(seed=None):
        if isinstance(seed, np.random.SeedSequence):
            return generator([*seed.generate_state(4), shift])
        plain = isinstance(seed, int | np.integer | list | tuple)
        return generator([*np.atleast_1d(seed), shift] if plain else seed)

    np.random.default_rng = shifted
    nutpie.sample = lambda *args, seed, **options: sample(*args, seed=seed + shift, **options)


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
