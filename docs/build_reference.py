"""Write `reference/api.md` from the docstrings. Run it as `python docs/build_reference.py`."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import bayescbm

PAGE = Path(__file__).parent / "reference" / "api.md"
MODULES = ("decide", "fleet", "prior", "datasets", "plots", "pf", "extend")
OPENING = """# Python names

These are all the public names, which keep working in later releases. Here `cbm` is `bayescbm`.
A call shows its required arguments, and `...` stands for the optional ones. For those, for the
methods of a class and for notes on how it works, use `help`, as in `help(cbm.Weibull)`.
`docs/build_reference.py` builds this page from the docstrings."""


def call(name: str, found: object) -> str:
    """Write a call with its required arguments."""
    if inspect.isclass(found) and (issubclass(found, Exception) or inspect.isabstract(found)):
        return name
    given = inspect.signature(found).parameters.values()  # type: ignore[arg-type]
    needed = [
        x.name + "=" * (x.kind is x.KEYWORD_ONLY)
        for x in given
        if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]
    return f"{name}({', '.join(needed + ['...'] * (len(needed) < len(given)))})"


def summary(found: object) -> str:
    """Give the first paragraph of a docstring, on one line."""
    return " ".join((inspect.getdoc(found) or "").split("\n\n")[0].split()).replace("``", "`")


def section(title: str, module: ModuleType) -> Iterator[str]:
    """Give a module's heading, and a line for each of its names."""
    yield f"\n## {title}\n"
    plain = []
    for name in sorted(module.__all__, key=str.casefold):
        found = getattr(module, name)
        if inspect.isclass(found) or inspect.isroutine(found):
            yield f"- `{call(name, found)}`: {summary(found)}"
        elif not inspect.ismodule(found):
            plain.append(f"`{name}`")
    if plain:
        yield f"\nIt also has {', '.join(plain)}."


def page() -> str:
    """Give the text of the whole page."""
    lines = [OPENING, *section("cbm", bayescbm)]
    for name in MODULES:
        lines += section(f"cbm.{name}", getattr(bayescbm, name))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
