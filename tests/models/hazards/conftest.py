import pytest

import bayescbm as cbm


@pytest.fixture(scope="session")
def blades():
    return cbm.datasets.fan_blade_lives(), cbm.datasets.fan_blade_readings()


@pytest.fixture(scope="session")
def blade_fit(blades):
    with pytest.warns(cbm.FitWarning, match="nearly separated by 'crack_mm'"):
        return cbm.WeibullPHM(["crack_mm"]).fit(*blades, seed=1, draws=500)
