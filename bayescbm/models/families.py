"""Finding a family by the name that a study file or a saved fit gives it."""

from bayescbm import models
from bayescbm.inference.description import Description
from bayescbm.support.text import suggestion


def family(name: str) -> type[Description]:
    """Find a shipped family, or a user's that has been imported."""
    if name in dir(models):
        getattr(models, name)  # which imports it
    elif name not in (shipped := lifetime_families()) and name not in Description.families:
        hint = suggestion(name, sorted({*dir(models), *shipped}))
        raise ValueError(
            f"There is no model family {name!r}. {hint} "
            "A family of your own must be imported first."
        )
    return Description.families[name]


def lifetime_families() -> list[str]:
    """Name the families in `lifetime/families.py`, which need no listing elsewhere."""
    from bayescbm.models.lifetime import families  # PyMC is slow to import

    return [x for x, made in Description.families.items() if made.__module__ == families.__name__]
