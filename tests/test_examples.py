"""What the documents show must run. These are slow, so they run only with `-m examples`."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbclient
import nbformat
import pytest

import bayescbm as cbm
from tests.manual import PAGES, ROOT, blocks
from tests.report.browser import faults
from tests.report.pages import opening, page_in, raw_labels

pytestmark = pytest.mark.examples


def run(command, folder, **more):
    environment = os.environ | {"MPLBACKEND": "agg"} | more
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.stem)
def test_python_on_a_page(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    run([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "console")], ids=lambda x: x.stem)
def test_commands_on_a_page(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / block.split()[1]).write_text(block, encoding="utf-8")
    lines = re.findall(r"^\$ ((?:.*\\\n)*.*)", "".join(blocks(page, "console")), flags=re.M)
    assert lines
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    said = run(["bash", "-ec", "\n".join(lines)], tmp_path, PATH=path)
    if page.stem == "tutorial":
        check_tutorial(page, said)
        check_report(tmp_path / "plan")


def check_tutorial(page, said):
    """Each question that the tutorial quotes is answered, and each export adds what it says."""
    shown = " ".join(blocks(page, "console"))
    quoted = re.findall(r"^(?:Wh.*\?|\w+\.csv added [^.]*\.)", shown, flags=re.M)
    assert quoted and [x for x in quoted if x not in " ".join(said.split())] == []


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run([os.environ.get("UV", "uv"), "build", "--wheel", "-o", folder], ROOT)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    # Kernels are sealed with their source, so those compiled here serve if the wheel has the same.
    for kernel in ROOT.glob("bayescbm/**/*.nbc"):
        if (copy := folder / "site" / kernel.relative_to(ROOT)).parents[1].is_dir():
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(kernel, copy)
    return folder / "site"


@pytest.mark.parametrize("study", sorted(x.stem for x in ROOT.glob("models/*.toml")))
def test_study_runs_from_the_wheel(study, wheel, tmp_path):
    script = "import bayescbm.cli.app as app; print(app.__file__); app.main()"
    said = run([sys.executable, "-c", script, "run", study], tmp_path, PYTHONPATH=str(wheel))
    assert said.startswith(str(wheel))
    check_report(tmp_path / f"{study}-report")


def check_report(folder):
    page = page_in(folder)
    assert "<img" in page and raw_labels(page) == []
    asked = {"Do", "When", "What it saves", "How sure"}
    if (folder / "site.toml").exists():
        asked = {"Do", "Where does the money go?", "What is due when?"}
    assert opening(page).keys() >= asked
    assert faults(folder / "report.html") == []


COSTS = "--preventive 25000 --failure 162200"
COMMANDS = {
    "shutdowns": [f"replace pumps.csv {COSTS} --shutdown-every 120"],
    "blocks": [f"replace pumps.csv {COSTS} --block"],
    "groups": [f"replace pumps.csv {COSTS} --by site"],
    "hidden": ["failure-finding pumps.csv --unavailability 0.05"],
    "overhauls": [f"replace repairs.csv {COSTS} --family repairable"],
    "update": [f"replace pumps.csv {COSTS}", "update out new.csv"],
    "trial": ["run trial.toml"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_report_holds_long_names(name, tmp_path):
    lives, long = cbm.datasets.pumps(), "W" * 70
    lives = lives.assign(unit=long + lives["unit"], site=[long, "<b>north</b>", "south"] * 9)
    lives.to_csv(tmp_path / "pumps.csv", index=False)
    repairs = "".join(f"{long}{x},{age + x},1\n" for x in range(4) for age in (50, 80, 95, 105))
    (tmp_path / "repairs.csv").write_text(f"unit,time,failed\n{repairs}")
    (tmp_path / "new.csv").write_text("time,failed\n100,1\n")
    (tmp_path / "trial.toml").write_text(
        f'title = "{long}"\n[data]\nlives = "pumps.csv"\n[costs]\npreventive = 1\nfailure = 6\n'
        "[information]\nunits = 10\n"
    )
    for words in COMMANDS[name]:
        script = "from bayescbm.cli.app import main; main()"
        run([sys.executable, "-c", script, *words.split(), "--out", "out"], tmp_path)
    check_report(tmp_path / "out")


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ('<p style="width: 500px">wide', "overflows screen 360"),
        ('<div style="overflow: auto"><p style="width: 500px">wide', "overflows screen 360"),
        ("<style>@media print { p { width: 900px } }</style><p>wide", "overflows print"),
        ("<script>missing()</script>", "console"),
        ('<link rel="stylesheet" href="beside.css">', "loads"),
    ],
)
def test_the_browser_sees_each_kind_of_fault(body, fault, tmp_path):
    (tmp_path / "page.html").write_text(f"<!DOCTYPE html>{body}")
    assert faults(tmp_path / "page.html")[0].startswith(fault)
