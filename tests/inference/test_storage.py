from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import pandas as pd
import pytest
import xarray as xr

import bayescbm as cbm
from bayescbm.inference.findings import Finding
from bayescbm.inference.migration import upgraded


@pytest.fixture
def saved(pump_fit, tmp_path):
    pump_fit.thin(400).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_any_text_and_type_survives(base, tmp_path):
    lives = base.assign(unit=[f"00{i}/ü$" for i in range(12)], kept=True)
    lives["a/b"], lives["when"] = ["x", None] * 6, pd.date_range("2020-01-01", periods=12)
    fit = cbm.Weibull().fit(lives, seed=1)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cbm.load(tmp_path / "fit.nc").lives, fit.lives)


def test_the_file_is_plain_netcdf(saved):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == 3
        assert tree["posterior"]["shape"].sizes == {"chain": 4, "draw": 100}


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda _: b"", lambda _: b"a,b\n"])
def test_a_damaged_file(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(cbm.DataError, match=r"fit\.nc is damaged"):
        cbm.load(saved)


def test_one_changed_number_is_noticed(saved):
    with h5py.File(saved, "r+") as file:
        file["posterior/shape"][0, 0] += 1
    with pytest.raises(cbm.DataError, match="damaged"):
        cbm.load(saved)


def test_a_newer_format(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(cbm.DataError, match=r"version 99.*Upgrade"):
        cbm.load(saved)


def test_caveats_and_failed_checks_keep_their_parts(pump_fit, tmp_path):
    misfit = cbm.Caveat("misfit", "It bends. See the plot.", "Another family may do.")
    findings = (Finding("curve", False, misfit), Finding("trend", True, "None."))
    fit = replace(pump_fit.thin(40), caveats=("Plain.", misfit), findings=findings)
    fit.save(tmp_path / "fit.nc")
    back = cbm.load(tmp_path / "fit.nc")
    plain = {"kind": "other", "finding": "Plain.", "remedy": ""}
    assert [x.to_dict() for x in back.caveats] == [misfit.to_dict(), plain]
    assert back.findings == findings and back.findings[0].finding.to_dict() == misfit.to_dict()


def test_an_old_ensemble_tells_failed_checks_from_other_caveats():
    bends = "Lives differ by 'site'. Try Weibull(by='site') (--by)."
    guess = "No monitored unit has failed, so the threshold is a guess. State it."
    member = {"caveats": [bends], "findings": [["groups", False, bends], ["curve", True, "Fine."]]}
    said = [f"Weibull (weight 60%): {bends}", guess, "My own words. Try this."]
    header = upgraded({"caveats": said, "findings": [], "members": {"Weibull": member}}, 2)
    assert [(x["kind"], x["remedy"]) for x in header["caveats"]] == [
        ("misfit", "Try Weibull(by='site') (--by)."),
        ("prior", "State it."),
        ("other", ""),
    ]
    failed, passed = header["members"]["Weibull"]["findings"]
    assert failed[2]["kind"] == "misfit" and passed[2] == "Fine."


def test_an_update_is_not_saved_over_one_that_came_meanwhile(tmp_path):
    cbm.Weibull(2, 400).fit(cbm.datasets.pumps()).save(path := tmp_path / "fit.nc")

    def with_life(age):
        return cbm.load(path).update(pd.DataFrame({"time": [age], "failed": 1}))

    mine = with_life(100)
    with ThreadPoolExecutor(1) as other:
        other.submit(lambda: with_life(200).save(path)).result()
    with pytest.raises(cbm.DataError, match="Another run has updated"):
        mine.save(path)
    with_life(100).save(path)
    assert cbm.load(path).records.counts.lives == 29
