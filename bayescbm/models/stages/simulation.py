"""Simulating stages: their durations given a unit's history, and whole records."""

from collections.abc import Sequence

import numpy as np

from bayescbm.data import grades
from bayescbm.data.grades import STAGES, History, Inspecting
from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.records import Records
from bayescbm.life.nonparametric import watched_until
from bayescbm.life.stages.laws import ABSENT, FAMILY
from bayescbm.life.stages.life import completed, log_miss
from bayescbm.life.stages.quadrature import AGE, nodes_for, shares

_ORDER = 24
_DRAWS_PER_LAYOUT = 50
PRACTICE = ("recorded", "entry", "count", "cut_short", "looks", "looker", "gap", "acting", "copied")
_TRIES = 30  # at outliving a late entry, before the slower draw that is conditional on it


def draw_durations(
    laws: np.ndarray, detection: np.ndarray, histories: Sequence[History], rng: np.random.Generator
) -> np.ndarray:
    """Draw (draw, unit, stage). A stage that had not ended gets the length it would have had."""
    misses, stages = log_miss(detection), int((laws[0, :, FAMILY] != ABSENT).sum())
    spent = np.empty((len(laws), len(histories), 3))
    for at in range(0, len(laws), _DRAWS_PER_LAYOUT):
        part = slice(at, at + _DRAWS_PER_LAYOUT)
        for unit, history in enumerate(histories):
            spent[part, unit] = _spent(laws[part], misses[part], history, stages, rng)
    # The stage that a unit was last in is unfinished, unless the unit failed.
    working = ~np.array([history.failed for history in histories], dtype=bool)
    for at in range(stages):
        unfinished = working & ~spent[..., at + 1 :].any(axis=-1)
        whole = completed(laws[:, at], spent[..., at], rng)
        spent[..., at] = np.where(unfinished, whole, spent[..., at])
    return spent[..., :stages]


def _spent(
    laws: np.ndarray, misses: np.ndarray, history: History, stages: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the time spent in each stage by the end, by resampling stratified random nodes."""
    nodes = nodes_for([history], _ORDER, stages == 2, rng)
    first, length = nodes.runs
    run = np.repeat(np.arange(len(first)), length)
    onset = first[run] + np.arange(len(run)) - (np.cumsum(length) - length)[run]
    stays = len(nodes.minor)
    choices = np.vstack(
        [
            np.exp([nodes.onset[AGE, onset], nodes.between, nodes.severe[AGE, run]]).T,
            np.column_stack(
                [np.exp(nodes.onset[AGE, :stays]), np.exp(nodes.minor), np.zeros(stays)]
            ),
            [history.end, 0.0, 0.0],
        ]
    )
    total = np.cumsum(shares(laws, misses, nodes, 0), axis=1)
    return choices[(total < (1 - rng.random((len(laws), 1))) * total[:, -1:]).sum(axis=1)]


def practice(records: Records, inspecting: Inspecting, time: np.ndarray) -> dict[str, np.ndarray]:
    """Describe how the fleet was inspected and replaced, as the arrays named in `PRACTICE`."""
    lives = grades.lives_of(records)
    rows, looks = bounds(lives), grades.looks(records, inspecting)
    outcome = np.array(lives.get("outcome", []), dtype=str)
    gaps = [np.diff([entry, *seen]) for entry, seen in zip(rows.entry, looks, strict=True)]
    gaps = [gap[gap > 0] for gap in gaps]
    every = np.concatenate([np.empty(0), *gaps])
    usual = np.median(every) if every.size else np.inf

    def acted_on(kinds: tuple[str, ...]) -> float:
        """Give the share of such findings that ended a life. With none, any would have."""
        found = rows.weight @ [sum(grade in kinds for grade in seen.values()) for seen in looks]
        return float(rows.weight @ np.isin(outcome, kinds) / found) if found else 1.0

    first = STAGES[1:] if inspecting.two_stage else ("minor",)
    return {
        "recorded": time,
        "entry": rows.entry,
        "count": rows.weight,
        "cut_short": np.isin(outcome, [*STAGES, "failure"]).astype(float),
        "looks": np.array([age for seen in looks for age in seen], dtype=float),
        "looker": np.repeat(np.arange(len(looks)), [len(seen) for seen in looks] or 0),
        "gap": np.array([np.median(gap) if gap.size else usual for gap in gaps], dtype=float),
        "acting": np.array([acted_on(first), acted_on(("severe",))]),
        "copied": np.array(float(inspecting.remembered)),
    }


def simulate(
    rng: np.random.Generator,
    _: np.ndarray,
    laws: np.ndarray,
    detection: np.ndarray,
    **x: np.ndarray,
) -> np.ndarray:
    """Draw the age at which each record ends: by failure, by a finding, or when watching stops."""
    time, size = x["recorded"], len(x["recorded"])
    if not size:
        return np.empty(0)
    ends = _durations(np.array(laws), x["entry"], rng).cumsum(axis=1)
    rows = Bounds(time, np.where(x["cut_short"] > 0, time, np.inf), x["entry"], x["count"])
    visits = _Visits(x["looks"], x["looker"], x["gap"], time)

    def passes(chance: float | np.ndarray) -> np.ndarray:
        """Draw how many inspections go by before one with this chance comes off."""
        return rng.geometric(chance, size) - 1.0 if chance > 0 else np.full(size, np.inf)

    on_minor, on_severe = x["acting"]
    wait = passes(detection) + passes(on_minor) if x["copied"] else passes(detection * on_minor)
    minor, severe = visits.before(ends[:, 0]) + wait, visits.before(ends[:, 1])
    replaced = visits.age(np.where(minor < severe, minor, severe + passes(on_severe)))
    return np.min([ends[:, -1], replaced, watched_until(rows, rng)[0]], axis=0)


class _Visits:
    """Each unit's recorded inspections, carried on past the end of its record at its usual gap."""

    def __init__(self, ages: np.ndarray, owner: np.ndarray, gap: np.ndarray, end: np.ndarray):
        self.ages, self.owner, self.gap = ages, owner, np.minimum(gap, 1e200)
        self.count = np.bincount(owner, minlength=len(end))
        last = np.zeros(len(end))
        np.maximum.at(last, owner, ages)
        self.next = last + self.gap * (np.floor((end - last) / self.gap + 1e-9) + 1)

    def before(self, age: np.ndarray) -> np.ndarray:
        """Count each unit's inspections before an age."""
        recorded = np.bincount(self.owner, self.ages < age[self.owner], len(age))
        return recorded + np.ceil((age - self.next) / self.gap).clip(0)

    def age(self, number: np.ndarray) -> np.ndarray:
        """Give the age at each unit's inspection of this number, counted from 0."""
        ages, recorded = self.next + self.gap * (number - self.count), number < self.count
        ages[recorded] = self.ages[
            (self.count.cumsum() - self.count + number)[recorded].astype(int)
        ]
        return ages


def _durations(laws: np.ndarray, entry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw (unit, stage), for units that lived to enter."""
    used = laws[laws[:, FAMILY] != ABSENT]
    lengths, waiting = np.empty((len(entry), len(used))), np.arange(len(entry))
    for _ in range(_TRIES):
        new = np.zeros((1, len(waiting)))
        lengths[waiting] = np.vstack([completed(law[None], new, rng) for law in used]).T
        waiting = waiting[lengths[waiting].sum(axis=1) < entry[waiting]]
        if not waiting.size:
            return lengths
    survivors = [History(float(age)) for age in entry[waiting]]
    lengths[waiting] = draw_durations(laws[None], np.ones(1), survivors, rng)[0]
    return lengths
