"""Whether each life ended in failure, from the words that people use for it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayescbm.data.grades import OUTCOMES
from bayescbm.data.read.sheet import Sheet, mapping_remedy
from bayescbm.errors import DataError
from bayescbm.support.text import listed, plain_name

type Words = str | int | Iterable[str | int] | None


def _meaning(text: str, value: int) -> dict[str, int]:
    return dict.fromkeys(map(plain_name, text.split(",")), value)


FAILED = _meaning(
    "f, fail, fails, failed, failure, broken, breakdown, corrective, cm, unplanned, em, emergency,"
    "corrective maintenance, unscheduled, exact, uncensored, dead, died",
    1,
)
# A failure that is known only to lie before the row's age, or between its bounds.
LEFT, INTERVAL = _meaning("left, left censored, lc", 1), _meaning("interval, interval censored", 1)
NOT_FAILED = _meaning(
    "s, susp, suspended, suspension, censored, right censored, running, still running, in service,"
    "working, operating, active, ok, survived, not failed, no failure, preventive, preventative,"
    "preventive replacement, preventive maintenance, pm, planned, scheduled, right, rc, cens,"
    "right cens, unfailed, uf, nf, no fail, runout, alive, survivor, end, end of observation",
    0,
)
# How a life that is inspected for stages can end.
_OUTCOMES = {plain_name(w): int(x == "failure") for x in OUTCOMES for w in (x, *OUTCOMES[x])}
TRUTHS = _meaning("1, yes, y, true, t", 1) | _meaning("0, no, n, false", 0)
CANCELLED = {"cancelled", "canceled", "void", "voided", "rejected", "deleted", "duplicate"}
_STATE_WORDS = 'failure=["..."] and preventive=["..."] (--failure-word, --preventive-word)'


def words(given: Words) -> list[str]:
    """Give an option that takes one word, or several, as a list."""
    if given is None:
        return []
    found = [str(given)] if isinstance(given, str | int) else [str(word) for word in given]
    if not all(word.strip() for word in found):
        raise ValueError("A word to look for cannot be blank.")
    return [word.strip() for word in found]


def read_status(
    sheet: Sheet, failure: Words, preventive: Words, all_failed: bool
) -> pd.Series | None:
    """Give 1 for a failure, 0 for any other ending, and NaN for a blank. None with no column."""
    stated = {_key(word): 0 for word in words(preventive)}
    for word in words(failure):
        if stated.setdefault(_key(word), 1) == 0:
            raise ValueError(f"{word!r} cannot mean both failure and preventive.")
    columns = _find_columns(sheet, stated)
    by_mode = _ends_in_modes(sheet, stated)
    if not columns and by_mode is not None:
        sheet.refuse(
            by_mode.isna() & (not all_failed), "mode", "the status is missing", "Fill it in."
        )
        return by_mode.fillna(1.0)
    if not columns:
        return pd.Series(1.0, sheet.cells.index) if all_failed else None
    first, *others = (_read(sheet, name, stated) for name in columns)
    for name, other in zip(columns[1:], others, strict=True):
        problem = f"it contradicts the column {sheet[columns[0]].name!r}"
        sheet.refuse(first + other == 1, name, problem, "Correct one of the two.")
    if by_mode is not None:
        problem = f"it contradicts the column {sheet[columns[0]].name!r}"
        sheet.refuse((first == 1) & (by_mode == 0), "mode", problem, "Correct one of the two.")
    if all_failed:
        problem = "not a failure, though all_failed is stated"
        sheet.refuse(first == 0, columns[0], problem, "Leave all_failed (--all-failed) out.")
    return first.fillna(1.0) if all_failed else first


def _ends_in_modes(sheet: Sheet, stated: dict[str, int]) -> pd.Series | None:
    """Give the status, if the column of failure modes says "censored" or the like for the rest."""
    survivals = {x for x in NOT_FAILED if len(x) > 3} - {"right"}
    survivals |= {word for word, failed in stated.items() if not failed}
    if not sheet.claim("mode", ask=False) or survivals.isdisjoint(sheet.words("mode")):
        return None
    survived = sheet.text("mode").map(_key, na_action="ignore").isin(survivals)
    said = listed(sheet.text("mode")[survived].unique())
    sheet.notes.append(f"In {sheet['mode'].name!r}, {said} was read as not failed.")
    return (1.0 - survived).where(sheet["mode"].notna())


def no_status(sheet: Sheet) -> DataError:
    """Explain that the status is never assumed."""
    return DataError(
        f"{sheet.file} has no status column, to say which lives ended in failure. Its columns are "
        f"{listed(sheet.cells)}. Add a column 'failed', choose one with "
        f"{mapping_remedy('status', 'HEADER')}, or if every row is a failure state "
        "all_failed=True (--all-failed). Leaving out units that still run makes lives look short."
    )


def _key(word: str) -> str:
    number = word.replace(",", ".")
    if number.lstrip("-").replace(".", "", 1).isdecimal():
        return f"{float(number):g}"
    return plain_name(word) or word


def _find_columns(sheet: Sheet, stated: dict[str, int]) -> list[str]:
    roles = ("failed", "censored", "status")
    if mapped := [role for role in roles if role in sheet.headers]:
        return mapped

    def holds(header: str, vocabulary: Iterable[str]) -> bool:
        seen = sheet.text(header).dropna().iloc[:10_000].unique()
        return not set(map(_key, seen)).isdisjoint(vocabulary)

    if stated:  # the user's words pick the column that holds them
        chosen = [h for role in roles for h in sheet.candidates(role) if holds(h, stated)]
        if len(chosen) == 1 and chosen[0] in sheet.candidates("status"):
            sheet.headers["status"] = chosen[0]
            return ["status"]
    if named := [role for role in roles[:2] if sheet.claim(role)]:
        return named
    if sheet.claim("outcome"):
        return ["outcome"]
    found = sheet.candidates("status")
    likely = [header for header in found if holds(header, FAILED | NOT_FAILED | stated)]
    if len(likely) > 1:  # Left and Right alone are as likely to be positions
        likely = [header for header in likely if not sheet.words(header) <= {"left", "right"}]
    if len(likely) == 1:
        sheet.headers["status"] = likely[0]
    return ["status"] if sheet.claim("status") else []


def _read(sheet: Sheet, name: str, stated: dict[str, int]) -> pd.Series:
    codes, distinct = pd.factorize(sheet.text(name))
    keys = [_key(word) for word in distinct]
    meanings = FAILED | NOT_FAILED | LEFT | INTERVAL | (_OUTCOMES if name == "outcome" else {})
    truths = TRUTHS | ({"f": 0} if "t" in keys else {})
    if "f" in keys and "t" not in keys:
        meanings |= (
            {"c": 0, "r": 0} if "s" not in keys else {"c": 0}
        )  # alone, C could as well be corrective
    if name == "failed":
        meanings |= truths
    elif name == "censored":
        meanings |= {key: 1 - truth for key, truth in truths.items()}
    elif "t" in keys:
        del meanings["f"]
    meanings |= stated
    if (
        not LEFT.keys().isdisjoint(keys)
        and set(keys) <= {"left", "right"}
        and plain_name(str(sheet[name].name)) in ("type", "category")
        and not stated
    ):
        del meanings["left"], meanings["right"]
    if 0 not in stated.values() and not stated.keys().isdisjoint(keys):
        meanings = dict.fromkeys(keys, 0) | meanings  # the failures are named, so the rest are not
    elif stated.keys() <= truths.keys() and len({(truths[k], v) for k, v in stated.items()}) == 1:
        (word, value), *_ = stated.items()
        meanings = {key: int((t == truths[word]) == value) for key, t in truths.items()} | meanings
    values = np.array([*(meanings.get(key, np.nan) for key in keys), np.nan])
    unknown = np.isnan(values[codes]) & (codes >= 0)
    header = str(sheet[name].name)
    if set(keys) <= truths.keys():
        sheet.refuse(
            unknown,
            name,
            "the column's name does not say which value means failure",
            f"If 1, yes or true does, state {mapping_remedy('failed', header)}. "
            f"If it means still running, state {mapping_remedy('censored', header)}.",
        )
    sheet.refuse(unknown, name, "not a known status", f"Use F and S, or state {_STATE_WORDS}.")
    said = [
        f"{listed(distinct[values[:-1] == value], 8)} as {meaning}"
        for value, meaning in ((1, "failed"), (0, "not failed"))
        if value in values
    ]
    if said and (name != "failed" or not set(keys) <= {"0", "1"}):
        sheet.notes.append(f"The column {header!r} was read with {', and '.join(said)}.")
    return pd.Series(values[codes], sheet.cells.index)
