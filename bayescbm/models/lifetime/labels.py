"""Which modes could have caused each failure."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescbm.data.lives import MODE_HEADERS
from bayescbm.data.readings import label_keys
from bayescbm.data.source import numbers, refuse
from bayescbm.support.text import listed, plain_name

_UNKNOWN = {"", "unknown", "masked", "na", "none", "notknown", "undetermined"}
_MAYBE = "maybe_"


def column_of(lives: pd.DataFrame) -> str | None:
    """Name the column of modes, if there is one."""
    headers = {plain_name(str(name)): name for name in lives}
    return next((headers[name] for name in MODE_HEADERS if name in headers), None)


def named(lives: pd.DataFrame) -> list[str]:
    """List the modes that the failures name, or that have a column such as `maybe_seal`."""
    marks = [str(x).removeprefix(_MAYBE) for x in lives if str(x).startswith(_MAYBE)]
    return sorted({*marks, *(name for names in _suspects(lives)[1] for name in names)})


def single(lives: pd.DataFrame) -> np.ndarray:
    """Give each failure's mode where it has only one, and otherwise the empty string."""
    codes, suspects = _suspects(lives)
    return np.array([x[0] if len(x) == 1 else "" for x in suspects], dtype=object)[codes]


def candidates(lives: pd.DataFrame, modes: Sequence[str]) -> np.ndarray:
    """Give a row of 1 and 0 for each life: the modes that could have ended it."""
    codes, suspects = _suspects(lives)
    keys = [mode.casefold() for mode in modes]
    strange = np.array([any(x.casefold() not in keys for x in names) for names in suspects])
    refuse(
        lives,
        strange[codes],
        column_of(lives) or "mode",
        "not one of the model's modes",
        f"They are {listed(modes)}.",
    )
    allowed = np.array([[key in map(str.casefold, x) for key in keys] for x in suspects])[codes]
    for at, mode in enumerate(modes):
        if _MAYBE + mode in lives:
            allowed[:, at] |= numbers(lives, _MAYBE + mode, blanks=True) == 1
    return (allowed | ~allowed.any(axis=1, keepdims=True)).astype(float)


def _suspects(lives: pd.DataFrame) -> tuple[np.ndarray, list[list[str]]]:
    """Give a code for each row, and the modes of each code. A cell may say "seal or bearing"."""
    column = column_of(lives)
    cells = label_keys(lives[column]) if column else np.full(len(lives), "", dtype=object)
    codes, texts = pd.factorize(np.where(lives["failed"] == 1, cells, ""))
    split = [[x.strip() for x in re.split(r"\||\bor\b", text)] for text in [*texts, ""]]
    spelling = {
        x.casefold(): x for x in sorted((x for names in split for x in names), reverse=True)
    }
    return codes, [
        [spelling[x.casefold()] for x in names if plain_name(x) not in _UNKNOWN] for names in split
    ]
