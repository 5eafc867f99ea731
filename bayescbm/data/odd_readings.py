"""Finding the readings that no wear explains, by the signal alone.

Values here rise with wear. A reading is odd only if it stands out against the noise, against the
way to failure, and against what most units of the fleet do at some time in their lives.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

type Series = tuple[np.ndarray, np.ndarray]  # one unit's ages, in order, and its values

_CODES = (99, 999, 9999, 99999, 999999, 999.9, 999.99, 9999.9, 32767, 32768, 65535)
_LEAST_STEPS = 5  # from which to judge the noise


def is_code(values: np.ndarray, limit: float | None) -> np.ndarray:
    """Tell which values are a logger's code for no reading, such as -999, far from all others."""
    coded = np.isin(np.abs(values), _CODES) | (np.abs(values) >= 1e30)
    real = np.append(values[~coded & ~np.isnan(values)], [] if limit is None else limit)
    if not coded.any() or not real.size:
        return np.abs(values) >= 1e30
    width = 2 * np.ptp(real) or 2 * abs(real[0])
    return coded & ((values < real.min() - width) | (values > real.max() + width))


class Norms(NamedTuple):
    """What is usual in a fleet. The three `bars` are for a spike, a fall and a jump."""

    floor: float  # the level of a sound unit
    span: float  # from there to failure
    gap: float  # between readings
    bars: tuple[float, float, float]
    ties: float  # the chance that a reading repeats the last exactly

    @classmethod
    def of(cls, fleet: Sequence[Series], limit: float | None) -> Self:
        """Measure a fleet, of which up to a quarter may be odd."""
        values = np.concatenate([np.empty(0), *(y for _, y in fleet)])
        floor, top = np.quantile(values, [0.1, 0.95]) if values.size else (0.0, 0.0)
        peaks = [y.max() for _, y in fleet if len(y)]
        if len(peaks) > 3:  # where wear shows late, few of all the readings are near failure
            top = max(top, np.median(peaks))
        span = float(max((top if limit is None else limit) - floor, 0.0)) or np.inf
        long = [(t, y) for t, y in fleet if len(t) > 2]
        if sum(len(t) - 1 for t, _ in long) < _LEAST_STEPS:
            return cls(float(floor), span, np.inf, (np.inf,) * 3, 1.0)
        gap = float(np.median(np.concatenate([np.diff(t) for t, _ in long])))
        bends = np.abs(np.concatenate([y[1:-1] - _between(t, y, 1) for t, y in long]))
        noise = 1.2 * float(np.median(bends)) or float(np.quantile(bends, 0.75))
        worst = [[x.max(initial=0.0) for x in _surprises(t, y, gap)] for t, y in long]
        usual = 2.5 * np.quantile(worst, 0.75, axis=0) if len(long) > 3 else np.zeros(3)
        spike, fall, jump = np.maximum(
            usual, np.maximum(9 * noise, np.array([0.2, 0.15, 0.2]) * span)
        )
        repeats = np.array([np.mean(np.diff(y) == 0) for _, y in long])
        ties = float(np.quantile(repeats, 0.9)) if len(long) > 3 else 0.0
        return cls(float(floor), span, gap, (spike, fall, jump), ties)


@dataclass
class Verdict:
    """What is odd about one unit's readings, by their positions."""

    kept: np.ndarray
    notes: list[str] = field(default_factory=list)
    unsure: bool = False  # whether only another reading can tell how the unit is now
    reset: int | None = None  # the first reading after the last repair
    first_reset: int | None = None
    jump: int | None = None  # the first reading after the last jump


def judge(times: np.ndarray, values: np.ndarray, norms: Norms, sign: float) -> Verdict:
    """Judge one unit's readings. `sign` turns values back into the user's, for the notes."""
    verdict = Verdict(np.ones(len(times), dtype=bool))

    def now() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.flatnonzero(verdict.kept), times[verdict.kept], values[verdict.kept]

    def set_aside(rows: np.ndarray, why: str) -> None:
        if len(rows):
            verdict.unsure |= rows[-1] == now()[0][-1]
            verdict.kept[rows] = False
            more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            first = f"{sign * values[rows[0]] + 0:.4g} at age {times[rows[0]]:.6g}"
            verdict.notes.append(f"{why} ({first}{more}): set aside")

    set_aside(np.flatnonzero(values < norms.floor - 2 * norms.span), "impossible reading")
    for width in (1, 2):
        rows, t, y = now()
        spikes = np.flatnonzero(_spikes(t, y, norms.gap, width) > norms.bars[0])
        set_aside(rows[np.unique(spikes[:, None] + np.arange(1, width + 1))], "spike")
    rows, t, y = now()
    drops = _surprises(t, y, norms.gap)[1]
    falls = np.flatnonzero(drops > norms.bars[1]) + 1
    # A worn unit may read far more roughly than the fleet does as a whole.
    falls = falls[[drops[at - 1] > 5 * _lately(t[:at], y[:at]) for at in falls]]
    if len(falls) and not np.ptp(y[falls[-1] :]):  # one low reading, or the same one ever since
        set_aside(rows[falls[-1] :], "dead sensor, or a repair")
        falls = falls[:-1]
    if len(falls):
        verdict.first_reset, verdict.reset = int(rows[falls[0]]), int(rows[falls[-1]])
        verdict.notes.append(f"fell back at age {t[falls[-1]]:.6g}: taken for a repair")
    rows, t, y = now()
    # A signal that has not begun to move may rest at one value, as a gauge does at 0.
    resting = np.maximum.accumulate(y) < norms.floor + 0.05 * norms.span
    set_aside(rows[_stuck(y, norms.ties) & ~resting], "stuck sensor")
    rows, t, y = (x[now()[0] >= (verdict.reset or 0)] for x in now())
    if len(jumps := np.flatnonzero(_surprises(t, y, norms.gap)[2] > norms.bars[2]) + 1):
        verdict.jump, alone = int(rows[jumps[0]]), jumps[0] == len(t) - 1
        verdict.unsure |= jumps[-1] == len(t) - 1
        proviso = ", unless the sensor is at fault" if alone else ""
        verdict.notes.append(f"rose sharply by age {t[jumps[0]]:.6g}: taken as real{proviso}")
    return verdict


def _between(t: np.ndarray, y: np.ndarray, width: int, at: int = 1) -> np.ndarray:
    """Give the line between the two readings that flank each run, at the run's reading `at`."""
    before, after, inside = (
        slice(None, -width - 1),
        slice(width + 1, None),
        slice(at, at - width - 1),
    )
    return y[before] + (y[after] - y[before]) * (t[inside] - t[before]) / (t[after] - t[before])


def _lately(t: np.ndarray, y: np.ndarray) -> float:
    """Give the noise of a unit's last ten readings, or 0 if it has too few to tell."""
    t, y = t[-10:], y[-10:]
    if len(t) < _LEAST_STEPS + 2:
        return 0.0
    return 1.2 * float(np.median(np.abs(y[1:-1] - _between(t, y, 1))))


def _spikes(t: np.ndarray, y: np.ndarray, gap: float, width: int) -> np.ndarray:
    """Give how far each run of readings stands clear of both its neighbours, if they agree."""
    if len(t) < width + 2:
        return np.empty(0)
    before, after = y[: -width - 1], y[width + 1 :]
    run = np.array([y[at : at - width - 1] for at in range(1, width + 1)])
    clear = np.maximum(
        run.min(axis=0) - np.maximum(before, after), np.minimum(before, after) - run.max(axis=0)
    )
    stretch = np.sqrt(np.maximum((t[width + 1 :] - t[: -width - 1]) / ((width + 1) * gap), 1))
    return np.where(clear > np.abs(after - before), clear / stretch, 0.0)


def _surprises(t: np.ndarray, y: np.ndarray, gap: float) -> tuple[np.ndarray, ...]:
    """Give the size of a spike, of a fall, and of a jump beyond the pace so far, at each step."""
    steps, jumps = np.diff(y), np.zeros(max(len(y) - 1, 0))
    falls = np.minimum(-steps, np.append(y[:1], y[:-2])[: len(steps)] - y[1:])  # not a rise undone
    falls = falls / np.sqrt(np.maximum(np.diff(t) / gap, 1))
    for reach in (1, 2, 3):  # a jump may take a few readings
        start = np.arange(2, len(y) - reach)
        back, wait = np.maximum(start - 5, 0), t[start + reach] - t[start]
        pace = np.maximum((y[start] - y[back]) / (t[start] - t[back]), 0)
        extra = (y[start + reach] - y[start] - 2 * pace * wait) / np.maximum(
            wait / (reach * gap), 1
        )
        jumps[start + reach - 1] = np.maximum(jumps[start + reach - 1], extra)
    return _spikes(t, y, gap, 1), falls, jumps


def _stuck(y: np.ndarray, ties: float) -> np.ndarray:
    """Mark the repeats of a value that came more often in a row than chance allows."""
    same = np.append(False, np.diff(y) == 0)[: len(y)]
    run = np.cumsum(~same)
    repeats = np.bincount(run, same)[run]
    elsewhere = (same.sum() - repeats + 1) / np.maximum(len(y) - repeats, 1)
    return (
        same & (run > 1) & (repeats >= 3) & (np.maximum(elsewhere, ties) ** repeats * len(y) < 0.05)
    )
