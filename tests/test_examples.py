"""What the documents show must run. These are slow, so they run only with `-m examples`."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import nbclient
import nbformat
import pytest

pytestmark = pytest.mark.examples
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, flags=re.M | re.S)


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
    lines = re.findall(r"^\$ ((?:.*\\\n)*.*)", "".join(blocks(page, "console")), flags=re.M)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run(["bash", "-ec", "\n".join(lines)], tmp_path, PATH=path)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run([os.environ.get("UV", "uv"), "build", "--wheel", "-o", folder], ROOT)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


@pytest.mark.parametrize("study", sorted(x.stem for x in ROOT.glob("models/*.toml")))
def test_study_runs_from_the_wheel(study, wheel, tmp_path):
    script = "import bayescbm.cli.app as app; print(app.__file__); app.main()"
    said = run([sys.executable, "-c", script, "run", study], tmp_path, PYTHONPATH=str(wheel))
    assert said.startswith(str(wheel))
    assert "<img" in (tmp_path / f"{study}-report" / "report.html").read_text(encoding="utf-8")
