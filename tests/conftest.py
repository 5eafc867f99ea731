from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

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
