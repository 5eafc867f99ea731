"""A copy of a latent graph runs outside the package, on public names alone."""

import ast
import re
from pathlib import Path

import pytest

import bayescbm as cbm
from tests.simulated import cases

FILES = {x.parent.name: x for x in Path(cbm.__file__).parent.glob("models/**/equations.py")}
del FILES["joint"]  # whose `Law` and `Histories` are not those of the degradation models


def copied(family):
    source = FILES[family].read_text(encoding="utf-8")
    return re.sub(r"^from bayescbm[\w.]* import", "from bayescbm.extend import", source, flags=re.M)


@pytest.mark.parametrize("family", FILES)
def test_extend_has_all_that_a_latent_graph_imports(family):
    imports = (x for x in ast.parse(copied(family)).body if isinstance(x, ast.ImportFrom))
    names = {name.name for x in imports if x.module == "bayescbm.extend" for name in x.names}
    assert names and names <= set(cbm.extend.__all__)


def test_a_changed_copy_is_a_graph_for_custom():
    copy, case = {}, cases()["wiener_noisy"]
    normal = 'pm.Normal("readings", *fleet.as_read(level, theta.noise), **seen)'
    exec(
        copied("wiener").replace(normal, 'pm.Laplace("readings", level, theta.noise, **seen)'), copy
    )

    def graph(lives, readings):
        records = case.model.tables(lives if len(lives) else None, readings)
        return copy["write"](case.model.ready_for(records), records)

    ours = case.model.build(*case.draw(0)[1:], latent=True)
    theirs = cbm.Custom(graph, print).build(*case.draw(0)[1:])
    assert set(theirs.named_vars) == set(ours.named_vars)
    assert (theirs["readings"].owner.op.name, ours["readings"].owner.op.name) == (
        "laplace",
        "normal",
    )
