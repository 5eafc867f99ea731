"""What was written against a release keeps working."""

import json
import tomllib
from pathlib import Path

import pytest
from packaging.version import Version
from typer.testing import CliRunner

import bayescbm
from bayescbm.cli.app import app
from bayescbm.study.study import Study
from tests.released.surface import surface

HERE = Path(__file__).parent
VERSIONS = {"44c4df8": "0.1.0", "3f78508": "0.1.0"}


def still_takes(old, new):
    """Tell whether each call that suited the old arguments means the same to the new ones."""
    if old is None:
        return True
    positional = [x for x in old if not x.startswith("*")]
    kept = [y == x or y.startswith(f"{x}=") for x, y in zip(positional, new or [], strict=False)]
    named = {x.removeprefix("*, ") for x in new or []}
    named |= {x.partition("=")[0] for x in named}
    before = {x.removeprefix("*, ") for x in old}
    required = {x.removeprefix("*, ") for x in new or [] if "=" not in x}
    return (
        new is not None
        and sum(kept) == len(positional)
        and before <= named
        and all(x in before or x.startswith("*") for x in required)
    )


@pytest.mark.parametrize(
    ("new", "suits"),
    [
        (["a", "b=1", "*, c=2", "*, d=3"], True),
        (["a=0", "b=1", "c=2"], True),
        (["b=1", "a=0", "*, c=2"], False),
        (["a", "b=5", "*, c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*, c=2", "*, d"], False),
    ],
)
def test_a_break_is_told_from_an_addition(new, suits):
    assert still_takes(["a", "b=1", "*, c=2"], new) == suits


@pytest.mark.parametrize("record", sorted(HERE.glob("*.json")), ids=lambda x: x.stem)
def test_every_name_argument_and_flag_is_still_there(record):
    then, now = json.loads(record.read_text(encoding="utf-8")), surface()
    assert sorted(then.keys() - now.keys()) == []
    assert {name: now[name] for name in then if not still_takes(then[name], now[name])} == {}


def test_the_version_has_moved_since_every_release():
    assert VERSIONS.keys() == {record.stem for record in HERE.glob("*.json")}
    assert Version(bayescbm.__version__) > max(map(Version, VERSIONS.values()))
    assert CliRunner().invoke(app, ["--version"]).output == f"bayescbm {bayescbm.__version__}\n"


def holds(whole, part):
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], entry) for key, entry in part.items())
    return whole == part


@pytest.mark.parametrize("file", sorted(HERE.glob("studies_*/*.toml")), ids=lambda x: x.stem)
def test_a_released_study_opens_whole(file):
    study, written = Study.open(str(file)), tomllib.loads(file.read_text(encoding="utf-8"))
    assert holds(study.layout.model_dump(), written)
    assert study.tables.keys() == written.get("data", {}).keys()
    assert all(len(table) for table in study.tables.values())
