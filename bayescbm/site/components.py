"""Finding the components in a log, and sorting every order among them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from bayescbm.errors import DataError
from bayescbm.site.settings import ComponentSettings
from bayescbm.site.words import AXES, AXIS_OF, FITTINGS, FLUIDS, PARTS, Phrase, Reader, Said
from bayescbm.support import rounding

_MOST = 40
_OFTEN = 3  # replacements, from which a phrase is a component
# Shares of all spend: the least for any component, for one seldom replaced, and for a fitting.
_LEAST, _LARGE, _LARGE_FITTING = 0.001, 0.01, 0.02
_CHEAPEST = 0.12  # of a replacement's usual cost, below which an order is a small job
_UNSAID = 4  # times that least cost, from which an order is a replacement without saying so
_ALIKE = 4  # the ratio of costs within which two phrases may name one thing
_MOSTLY = 0.75


class _Found:
    """The orders that name a part in one way, or in ways that were taken for the same."""

    def __init__(self) -> None:
        self.names: Counter[Phrase] = Counter()
        self.replaced: list[tuple[Said, float]] = []
        self.failed: list[tuple[Said, float]] = []
        self.spend = 0.0

    @property
    def name(self) -> Phrase:
        return self.names.most_common(1)[0][0]

    @property
    def usual(self) -> float:
        """The cost of a replacement. It leans high, as small jobs are often worded alike."""
        costs = [cost for _, cost in self.replaced or self.failed if cost > 0]
        return float(np.quantile(costs, 0.7)) if costs else np.nan

    def take(self, other: "_Found") -> None:
        self.names += other.names
        self.replaced += other.replaced
        self.failed += other.failed
        self.spend += other.spend


def read_all(reader: Reader, texts: pd.Series) -> list[Said]:
    """Read each text. "Bearing on motor" is a motor bearing, if other orders call it so."""
    said = {text: reader.said(text) for text in texts.unique()}
    named = {frozenset(x.part) for x in said.values()}
    for text, x in said.items():
        if x.holder and frozenset(whole := (*x.holder, *x.part)) in named:
            said[text] = x._replace(part=tuple(dict.fromkeys(whole)))
    return [said[text] for text in texts]


def find_components(said: Sequence[Said], costs: np.ndarray) -> list[ComponentSettings]:
    """Give the parts that are often replaced, or that take much of the spend."""
    found: dict[frozenset[str], _Found] = defaultdict(_Found)
    for x, cost in zip(said, costs.tolist(), strict=True):
        if x.part and x.part[-1] not in FLUIDS:
            own = found[frozenset(x.part)]
            own.names[x.part] += 1
            own.spend += cost
            own.replaced += [(x, cost)] * x.replaces
            own.failed += [(x, cost)] * (x.fails and not x.tends and not x.replaces)
    total, kept = costs.clip(0).sum(), []
    for own in sorted(_joined(found), key=lambda x: -x.spend):
        least = _CHEAPEST * own.usual
        jobs = [(x, cost) for x, cost in own.replaced + own.failed if cost == 0 or cost >= least]
        often = len(jobs) >= _OFTEN and sum(cost for _, cost in jobs) >= _LEAST * total
        large = own.spend >= (_LARGE_FITTING if own.name[-1] in FITTINGS else _LARGE) * total > 0
        is_part = len(jobs) or own.name[-1] in PARTS
        if (often and own.name[-1] not in FITTINGS) or (large and is_part):
            phrases = {frozenset(x): " ".join(x) for x, _ in reversed(own.names.most_common())}
            kept.append(
                ComponentSettings(
                    name=" ".join(own.name),
                    phrases=list(reversed(phrases.values())),
                    positions=_positions([x for x, _ in jobs]),
                    least_cost=0.0 if np.isnan(least) else rounding.rounded(least, np.inf),
                )
            )
    return kept[:_MOST]


def _joined(found: dict[frozenset[str], _Found]) -> list[_Found]:
    """Join a name to its usual longer form, as "tooth" to "bucket tooth", if they cost alike."""
    replaced = {key: x for key, x in found.items() if x.replaced}
    for key in sorted(replaced, key=lambda x: (-len(x), sorted(x))):
        own = found[key]
        longer = [
            other
            for other in replaced
            if key < other and other in found and found[other].name[-len(key) :] == own.name
        ]
        counts = [len(found[other].replaced) for other in longer]
        if counts and max(counts) >= _MOSTLY * sum(counts):
            other = longer[int(np.argmax(counts))]
            if 1 / _ALIKE < found[other].usual / own.usual < _ALIKE:
                own.take(found.pop(other))
    for key in [x for x in found if "box" in x]:
        if (whole := key - {"box"} | {"gearbox"}) in found:
            found[whole].take(found.pop(key))
    return list(found.values())


def _positions(said: Sequence[Said]) -> list[str]:
    """Give every position, along each axis that a good share of the replacements name."""
    axes = []
    for words in AXES:
        seen = [word for word in words if any(word in x.places for x in said)]
        if seen and sum(not x.places.isdisjoint(words) for x in said) >= 0.4 * len(said):
            axes.append(words if len(words) == 2 else seen)
    return [" ".join(x) for x in product(*axes)] if axes else []


def sort_orders(
    said: Sequence[Said], costs: np.ndarray, components: Sequence[ComponentSettings], reader: Reader
) -> pd.DataFrame:
    """Give each order's `component`, whether it is a `replacement`, and the `places` it names."""
    phrases: dict[frozenset[str], ComponentSettings] = {}
    for component in components:
        for text in component.phrases or [component.name]:
            if not (key := frozenset(reader.phrase(text))):
                raise DataError(f"The phrase {text!r} of {component.name!r} names no part.")
            if phrases.setdefault(key, component) is not component:
                raise DataError(
                    f"The phrase {text!r} is listed for both {phrases[key].name!r} and "
                    f"{component.name!r}. Keep it in one."
                )
    nouns = PARTS | FITTINGS | FLUIDS

    @cache
    def held(words: Phrase) -> frozenset[str]:
        """Find the longest phrase among some words, and of two the later, which is the noun."""
        inside = [key for key in phrases if key.issubset(words)]
        return max(inside, key=lambda x: (len(x), max(map(words.index, x))), default=frozenset())

    rows = []
    for x, cost in zip(said, costs.tolist(), strict=True):
        if not (key := held(x.part) or held(x.words)):
            rows.append(("", False, x.places))
            continue
        least, rest = phrases[key].least_cost, [word for word in x.part if word not in key]
        if not key.issubset(x.part) or (rest and x.part[-1] in nouns and x.part[-1] not in key):
            replaced = False  # something on it, such as an engine's hose
        elif x.replaces:
            replaced = cost >= 2 * least > 0 if rest else cost == 0 or cost >= least
        else:
            replaced = not (rest or x.tends) and cost >= (1 if x.fails else _UNSAID) * least > 0
        rows.append((phrases[key].name, replaced, x.places))
    return pd.DataFrame(rows, columns=["component", "replacement", "places"])


def positions_named(places: frozenset[str], positions: Sequence[Phrase]) -> tuple[list[int], bool]:
    """Give the positions that an order may mean, and whether it means them all."""
    axes = {AXIS_OF.get(word) for position in positions for word in position}
    named = {AXIS_OF[word] for word in places if word in AXIS_OF} & axes
    fitting = [
        at
        for at, position in enumerate(positions)
        if all(word in places for word in position if AXIS_OF.get(word) in named)
    ]
    if not fitting:
        return list(range(len(positions))), False
    return fitting, named == axes or "both" in places or len(places & AXIS_OF.keys()) > len(named)
