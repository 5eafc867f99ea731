"""How readings move: their bands, and the Markov chain over them.

All that a Life needs is added to the posterior, with what is not drawn held as coordinates.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayescbm.errors import DataError
from bayescbm.life.base import DRAWS
from bayescbm.life.hazards.tracks import Tracks
from bayescbm.models.hazards.histories import Histories, Inspections
from bayescbm.numerics.compiling import entry
from bayescbm.numerics.quadrature import gauss_legendre

MOST_BANDS = 40
_DEFAULT_BANDS = 16
_PROFILES, _PROFILES_WITHOUT_CHAIN = 8, 32
_MOVES_TO_JUDGE, _CLEAR = 100, 4.0  # and the normal score from which age is taken to matter
_MOST_STEPS = 200  # default intervals in a long life

type Bands = int | Mapping[str, Sequence[float]] | None
_SWEEPS, _WARM_UP = 250, 50
_LONGEST = 256.0  # a gap of more intervals says no more about one of them
_DECAY = 0.25  # the prior weight of a move falls by this with each band that it crosses
_BORROWED = 2.0  # the moves that each age band borrows from all ages


class Banding(NamedTuple):
    """A rule that puts readings into bands, which are in order of risk."""

    weights: np.ndarray  # of the composite reading, and 0 for a covariate that never changes
    floors: np.ndarray  # the composite reading at which each band begins
    edges: dict[int, Sequence[float]]  # the user's own, by column
    cells: np.ndarray  # with those, each band's position along each column

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        """Give the band of each row. A mix of stated bands that was never seen goes by its risk."""
        by_risk = np.searchsorted(self.floors[1:], readings @ self.weights, "right")
        if not self.edges:
            return by_risk
        match = (_cells(self.edges, readings)[:, None] == self.cells).all(axis=-1)
        return np.where(match.any(axis=1), match.argmax(axis=1), by_risk)

    @classmethod
    def of(cls, posterior: xr.Dataset, bands: Bands) -> "Banding":
        """Recover the rule that `with_chain` used."""
        edges = _edges_by_column(bands, list(posterior["covariate"].to_numpy()))
        cells = _cells(edges, posterior["band_readings"].to_numpy())
        return cls(posterior["weight"].to_numpy(), posterior["floor"].to_numpy(), edges, cells)


def changing(found: Histories) -> np.ndarray:
    """Tell which covariates change within some life."""
    changes = np.zeros(found.tracks.readings.shape[1], dtype=bool)
    for life, values in ((found.tracks.life, found.tracks.readings), found.looks[::2]):
        changes |= (np.diff(values, axis=0)[np.diff(life) == 0] != 0).any(axis=0)
    return changes


def usual_interval(found: Histories) -> float | None:
    """Give the median time between inspections, if any reading ever changes."""
    if not changing(found).any():
        return None
    life, age = sequence(found)[:2]
    gap = np.median(np.diff(age)[np.diff(life) == 0])
    return float(
        gap * max(np.ceil(np.quantile(found.tracks.lives.time, 0.9) / _MOST_STEPS / gap), 1)
    )


def learnt_age_edges(posterior: xr.Dataset, stated: Sequence[float]) -> np.ndarray:
    """Give the ages that part a fit's age bands. The first release saved only the stated ones."""
    return np.array(posterior["from_age"][1:] if "from_age" in posterior else stated, dtype=float)


def with_chain(
    posterior: xr.Dataset,
    found: Histories,
    bands: Bands,
    age_edges: Sequence[float],
    interval: float | None,
    start: np.ndarray,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Add `transitions`, and the chances of each band and profile in a new unit.

    With no data, a new unit has the readings `start`, and keeps them.
    """
    size = posterior.sizes["chain"], posterior.sizes["draw"]
    draws, tracks = size[0] * size[1], found.tracks
    mean = posterior["coefficients"].mean(DRAWS).to_numpy()
    changes = changing(found)
    if not len(tracks.life):
        banding = Banding(0 * mean, np.zeros(1), {}, np.empty((1, 0)))
        centres, profiles, first = 0 * start[None], start[None], np.ones((1, 1))
    else:
        edges = _edges_by_column(bands, list(posterior["covariate"].to_numpy()))
        edges = edges if changes.any() else {}
        banding, centres = _banding(found, mean * changes, changes, bands, edges)
        profiles, first = _new_units(found, banding, mean * ~changes, changes, interval)
    matrices = np.ones((draws, len(age_edges) + 1, 1, 1))
    if len(centres) > 1 and interval:
        age_edges = age_edges or _needed_age_edges(found, banding, interval)
        matrices = _transitions(found, banding, np.asarray(age_edges), interval, draws, rng)
    shares = dirichlet(np.tile(first.ravel(), (draws, 1)), rng)
    drawn = {
        "transitions": (("age_band", "band", "next_band"), matrices),
        "new_unit": (("profile", "band"), shares.reshape(draws, *first.shape)),
    }
    return posterior.assign(
        {k: ((*DRAWS, *dims), x.reshape(*size, *x.shape[1:])) for k, (dims, x) in drawn.items()}
    ).assign_coords(
        changes=("covariate", changes.astype(np.int64)),
        weight=("covariate", banding.weights),
        from_age=("age_band", np.array([0.0, *age_edges])),
        floor=("band", banding.floors),
        band_readings=(("band", "covariate"), centres),
        profile_readings=(("profile", "covariate"), profiles),
    )


def _edges_by_column(bands: Bands, covariates: list[str]) -> dict[int, Sequence[float]]:
    stated = bands if isinstance(bands, Mapping) else {}
    return {covariates.index(name): edges for name, edges in stated.items()}


def _cells(edges: dict[int, Sequence[float]], readings: np.ndarray) -> np.ndarray:
    columns = [np.searchsorted(x, readings[:, column], "right") for column, x in edges.items()]
    return np.array(columns, dtype=np.int64).reshape(len(edges), len(readings)).T


def _from_rows(found: Histories) -> bool:
    """Tell whether the changes come from (entry, time] rows, and not from inspections."""
    return not (np.diff(found.looks.life) == 0).any()


def sequence(found: Histories) -> Inspections:
    """Give the readings whose moves the chain is fitted to."""
    tracks = found.tracks
    return (
        Inspections(tracks.life, tracks.start, tracks.readings)
        if _from_rows(found)
        else found.looks
    )


def _banding(
    found: Histories,
    weights: np.ndarray,
    changes: np.ndarray,
    bands: Bands,
    edges: dict[int, Sequence[float]],
) -> tuple[Banding, np.ndarray]:
    """Choose the bands, and the readings that stand for each."""
    tracks = found.tracks
    values = np.concatenate([tracks.readings, found.looks.readings])
    exposure = np.zeros(len(values))
    exposure[: len(tracks.life)] = (tracks.end - tracks.start) * tracks.lives.weight[tracks.life]
    exposure += 1e-9 * exposure.mean() + 1e-300  # a last reading counts only if it is alone
    score = values @ weights
    if edges:
        cells, band = np.unique(_cells(edges, values), axis=0, return_inverse=True)
        if len(cells) > MOST_BANDS:
            raise DataError(
                f"The readings fall into {len(cells):,} combinations of your bands, above the "
                f"limit of {MOST_BANDS}. Use fewer edges, or give `bands` as a number."
            )
    else:
        count = bands if isinstance(bands, int) else None
        band = np.searchsorted(_cuts(score, exposure, count, len(tracks.life)), score, "right")
        cells = np.empty((band.max() + 1, 0))
    centres = _standing_for(band, values, score, exposure)
    order = np.argsort(centres @ weights, kind="stable")
    low = np.array([score[band == b].min() for b in order])
    high = np.array([score[band == b].max() for b in order])
    floors = np.append(low[0], (high[:-1] + low[1:]) / 2)
    # Columns with stated edges keep their values, from which `Banding.of` finds the cells.
    kept = changes | np.isin(np.arange(len(changes)), list(edges))
    return Banding(weights, np.sort(floors), edges, cells[order]), centres[order] * kept


def _cuts(score: np.ndarray, exposure: np.ndarray, count: int | None, spells: int) -> np.ndarray:
    """Cut so that bands share time in service and expected failures about equally."""
    levels, level = np.unique(score, return_inverse=True)
    if len(levels) <= (count or _DEFAULT_BANDS):
        return levels[1:]
    count = count or int(np.clip(np.sqrt(spells) / 1.4, 3, _DEFAULT_BANDS))
    risk = exposure * np.exp(score - score.max())
    mass = np.bincount(level, exposure / exposure.sum() + risk / risk.sum()) / 2
    at = np.searchsorted(np.cumsum(mass) - mass / 2, np.arange(1, count) / count)
    return levels[np.unique(at.clip(1, len(levels) - 1))]


def _standing_for(
    group: np.ndarray, values: np.ndarray, score: np.ndarray, exposure: np.ndarray
) -> np.ndarray:
    """Give each group the readings whose hazard is the group's mean hazard.

    Plain means would understate it. The log of a mean of exponentials is the integral, over
    tilts from 0 to 1, of the tilted mean score, so the readings are averaged in the same way.
    """
    tilts, shares = gauss_legendre(0.0, 1.0, 6)
    centres = np.empty((group.max() + 1, values.shape[1]))
    for number in range(len(centres)):
        rows = group == number
        tilted = exposure[rows] * np.exp(np.outer(tilts, score[rows] - score[rows].max()))
        mean = shares @ (tilted / tilted.sum(axis=1, keepdims=True)) @ values[rows]
        centres[number] = mean.clip(values[rows].min(axis=0), values[rows].max(axis=0))
    return centres


def _new_units(
    found: Histories,
    banding: Banding,
    weights: np.ndarray,
    changes: np.ndarray,
    interval: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the profiles of unchanging covariates, and count new units by profile and band."""
    tracks = found.tracks
    rows = np.flatnonzero(tracks.first & (tracks.lives.weight[tracks.life] > 0))
    if interval:  # the first reading of an old unit says little about a new one
        young = max(1.5 * interval, float(np.quantile(tracks.start[rows], 0.25)))
        rows = rows[tracks.start[rows] <= young]
    values, count = tracks.readings[rows], tracks.lives.weight[tracks.life[rows]]
    fixed, most = values * ~changes, _PROFILES if changes.any() else _PROFILES_WITHOUT_CHAIN
    profiles, profile = np.unique(fixed, axis=0, return_inverse=True)
    if len(profiles) > most:
        score = fixed @ weights
        cuts = np.quantile(score, np.arange(1, most) / most)
        profile = np.unique(np.searchsorted(cuts, score, "right"), return_inverse=True)[1]
        profiles = _standing_for(profile, fixed, 0 * score, count)
    first = np.zeros((len(profiles), len(banding.floors)))
    np.add.at(first, (profile, banding(values)), count)
    return profiles, first


def _needed_age_edges(found: Histories, banding: Banding, interval: float) -> tuple[float, ...]:
    """Cut the ages into quarters if, within a band, age foretells the next one.

    So it does with noise on a trend: a high reading in a young unit is likelier to fall back.
    """
    life, age, values = sequence(found)
    usual = (np.diff(life) == 0) & (np.abs(np.diff(age) / interval - 1) < 0.5)
    if _from_rows(found) and usual.sum() < 0.8 * (np.diff(life) == 0).sum():
        return ()  # rows of such a length are those that happened to end in a change
    if len(gap := np.flatnonzero(usual)) < _MOVES_TO_JUDGE:
        return ()
    band = banding(values)
    size = np.bincount(band[gap])[band[gap]]
    older, higher = (
        x - np.bincount(band[gap], x)[band[gap]] / size for x in (age[gap], band[gap + 1])
    )
    products = older * higher
    if abs(products.sum()) <= _CLEAR * np.sqrt(products @ products):
        return ()
    return tuple(x for x in np.unique(np.quantile(age[gap], [0.25, 0.5, 0.75])).tolist() if x > 0)


def _transitions(
    found: Histories,
    banding: Banding,
    age_edges: np.ndarray,
    interval: float,
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the matrix for one interval, as (draw, age band, band, next band)."""
    life, age, values = sequence(found)
    band, gap = banding(values), np.flatnonzero(np.diff(life) == 0)
    before, after, steps = band[gap], band[gap + 1], np.diff(age)[gap] / interval
    weight = found.tracks.lives.weight[life[gap]]
    places = banding.cells if banding.edges else np.arange(len(banding.floors))[:, None]
    prior = prior_weights(np.abs(places[:, None] - places).sum(axis=-1), before, after)

    def counts(low: float, high: float, prior: np.ndarray) -> np.ndarray:
        if _from_rows(found):
            return _row_counts(found.tracks, band, len(prior), interval, low, high)[None]
        rows = (age[gap] >= low) & (age[gap] < high)
        gaps = before[rows], after[rows], steps[rows], weight[rows]
        return move_counts(*gaps, prior, rng)

    found_counts = [counts(0.0, np.inf, prior)]
    if len(age_edges):
        prior = borrowing(prior, found_counts[0])
        limits = zip((0.0, *age_edges), (*age_edges, np.inf), strict=True)
        found_counts = [counts(low, high, prior) for low, high in limits]
    chosen = [
        x[rng.integers(len(x), size=draws)] if draws > 1 else x.mean(axis=0, keepdims=True)
        for x in found_counts
    ]
    return dirichlet(prior + np.stack(chosen, axis=1), rng)


def _row_counts(
    tracks: Tracks, band: np.ndarray, bands: int, interval: float, low: float, high: float
) -> np.ndarray:
    """Count moves where a row states its readings throughout: it stays, and at its end moves."""
    weight, counts = tracks.lives.weight[tracks.life], np.zeros((bands, bands))
    steps = (tracks.end - tracks.start) / interval
    # Each of a row's intervals, but the last, ends in the same band.
    stays = np.where(tracks.last, np.ceil(steps - 1e-9), steps) - 1
    end = tracks.start + np.maximum(stays, 0) * interval
    inside = (end.clip(low, high) - tracks.start.clip(low, high)) / interval
    moves = ~tracks.last & (end >= low) & (end < high)
    np.add.at(counts, (band, band), weight * (inside + np.minimum(stays, 0) * moves))
    np.add.at(counts, (band[moves], np.roll(band, -1)[moves]), weight[moves])
    return np.maximum(counts, 0)


def prior_weights(distance: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Spread one imagined move from each band, mostly to itself and its neighbours."""
    weights = _DECAY**distance
    if (after > before).sum() >= 10 and not (after < before).any():
        weights = np.triu(weights)  # a crack does not heal
    return weights / weights.sum(axis=1, keepdims=True)


def dirichlet(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw along the last axis for each index of the first. A single draw is the mean."""
    drawn = rng.standard_gamma(weights) + 1e-300 * weights if len(weights) > 1 else weights
    return drawn / drawn.sum(axis=-1, keepdims=True)


def move_counts(
    before: np.ndarray,
    after: np.ndarray,
    steps: np.ndarray,
    weight: np.ndarray,
    prior: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the counts of one-interval moves, as (sweep, band, next band).

    A gap of ``k + f`` intervals has the matrix ``P**k @ ((1 - f) * I + f * P)``. A Gibbs sampler
    fills in the unseen moves. Where every gap is one interval, the counts are exact.
    """
    even = np.abs(steps - 1) < 1e-6
    exact = np.zeros(prior.shape)
    np.add.at(exact, (before[even], after[even]), weight[even])
    if even.all():
        return exact[None]
    gaps = before[~even], after[~even], np.minimum(steps[~even], _LONGEST), weight[~even]
    # Starting from the moves as seen puts the sampler near the posterior.
    counts = np.zeros(prior.shape)
    np.add.at(counts, gaps[:2], gaps[3])
    kept = []
    for _ in range(_SWEEPS):
        matrix = dirichlet(np.stack([prior + exact + counts] * 2), rng)[0]
        counts = _fill_in(*gaps, np.maximum(matrix, 1e-30 * (prior > 0)), rng)
        kept.append(exact + counts)
    return np.array(kept[_WARM_UP:])


def borrowing(prior: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Give an age band's prior, so that a row with no moves of its own follows all ages."""
    return _BORROWED * dirichlet((prior + pooled.mean(axis=0))[None], np.random.default_rng(0))[0]


@entry
def _fill_in(
    before: np.ndarray,
    after: np.ndarray,
    steps: np.ndarray,
    weight: np.ndarray,
    matrix: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a path across each gap, given both of its ends, and count the moves."""
    bands = len(matrix)
    powers = np.zeros((int(steps.max()) + 2, bands, bands))
    for i in range(bands):
        powers[0, i, i] = 1.0
    for k in range(1, len(powers)):
        for i in range(bands):
            for via in range(bands):
                for j in range(bands):
                    powers[k, i, j] += matrix[i, via] * powers[k - 1, via, j]
    counts = np.zeros((bands, bands))
    for gap in range(len(steps)):
        at, end, left = before[gap], after[gap], int(steps[gap])
        longer = (steps[gap] - left) * powers[left + 1, at, end]
        shorter = (1 - steps[gap] + left) * powers[left, at, end]
        left += rng.random() * (longer + shorter) < longer
        while left:
            to = end
            if left > 1:
                target = rng.random() * powers[left, at, end]
                for via in range(bands):
                    target -= matrix[at, via] * powers[left - 1, via, end]
                    if target < 0:
                        to = via
                        break
            counts[at, to] += weight[gap]
            at, left = to, left - 1
    return counts
