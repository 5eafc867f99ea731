"""The manual holds together. Its examples are run by `test_examples.py`."""

import re
import runpy

import pytest

from tests.manual import PAGES, ROOT, blocks

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda x: x.stem)


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def links(page):
    """Give the file and the anchor of each relative link."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}


@each_page
def test_links_lead_somewhere(page):
    assert [path for path, _ in links(page) if not path.exists()] == []
    assert [(path, x) for path, x in links(page) if x and x not in anchors(path)] == []


def test_the_readme_lists_every_page():
    assert {x.resolve() for x in PAGES[1:]} <= {path for path, _ in links(PAGES[0])}


@each_page
def test_every_example_is_of_a_kind_that_is_run(page):
    kinds = re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), flags=re.M)[::2]
    installing = ["sh"] if page == PAGES[0] else []
    assert [x for x in kinds if x not in ("python", "console", "toml")] == installing
    for block in blocks(page, "toml"):
        name = re.match(r"# (\w+\.toml)\n", block)
        assert name and name[1] in "".join(blocks(page, "console"))


def test_the_list_of_names_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))
    kept = script["PAGE"].read_text(encoding="utf-8")
    assert kept == script["page"](), "Run python docs/build_reference.py"
