"""Priors that are mixtures of experts.

No sampler crosses the gap between experts who are far apart. So each expert's posterior is sampled
by itself, and those are mixed by how well each foresaw the data, which is exact.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayescbm.inference.description import Description
from bayescbm.inference.diagnostics import Diagnostics, worst
from bayescbm.life.base import DRAWS
from bayescbm.prior import Mixture

type Drawn = tuple[xr.Dataset, xr.Dataset, Diagnostics]  # the posterior, and how it was sampled

_WEIGHTS = "expert_weight"
_MOST_PANELS = 64
_GOLDEN = (5**0.5 - 1) / 2


def mixtures(model: Description) -> dict[str, Mixture]:
    """List the parameters whose priors are mixtures."""
    return {name: x for name, x in model.priors().items() if isinstance(x, Mixture)}


def panels[M: Description](model: M) -> Iterator[tuple[M, float]]:
    """Give the model under each choice of one expert for each mixture, and its log prior weight."""
    found = mixtures(model)
    choices = list(
        itertools.product(*(zip(x.priors, x.weights, strict=True) for x in found.values()))
    )
    if len(choices) > _MOST_PANELS:
        raise ValueError(
            f"These mixtures make {len(choices):,} combinations of experts, and each needs a fit. "
            f"The limit is {_MOST_PANELS}. Give each expert a whole model, in an Ensemble."
        )
    for choice in choices:
        priors, weights = zip(*choice, strict=True)
        yield model.with_parameters(dict(zip(found, priors, strict=True))), np.log(weights).sum()


def mixed(model: Description, each: Sequence[Drawn | None], log_weights: np.ndarray) -> Drawn:
    """Mix the draws of the `panels`. One under which the data is impossible has none."""
    weights = special.softmax(log_weights)
    drawn = [x for x in each if x is not None]
    kept = weights[[x is not None for x in each]]
    size = drawn[0][0].sizes["chain"], drawn[0][0].sizes["draw"]
    # In this order, any evenly thinned set of the draws keeps the weights.
    places = (np.arange(size[0] * size[1]) + 0.5) * _GOLDEN % 1
    whose = np.searchsorted(kept.cumsum()[:-1], places).reshape(size)

    def picked(groups: list[xr.Dataset]) -> xr.Dataset:
        shared = [name for name in groups[0] if all(name in x for x in groups) and name != "logp"]
        chains, draws = np.indices(size)
        values = {
            x: np.stack([g[x].to_numpy() for g in groups])[whose, chains, draws] for x in shared
        }
        return groups[0][shared].copy(data=values)

    joint = weights.reshape([len(x.priors) for x in mixtures(model).values()])
    own = [np.moveaxis(joint, at, 0).reshape(n, -1).sum(axis=1) for at, n in enumerate(joint.shape)]
    posterior = picked([x[0] for x in drawn]).assign_coords({_WEIGHTS: ("expert", np.hstack(own))})
    # A refuted expert's sampler may struggle, and then gives no draws.
    checks = worst([x[2] for at, x in enumerate(drawn) if (whose == at).any()])
    return posterior, picked([x[1] for x in drawn]), checks


def expert_weights(model: Description, posterior: xr.Dataset) -> pd.Series:
    """Give each expert's weight after the data, by parameter and expert."""
    found, weights = mixtures(model), []
    for name, mixture in found.items():  # for draws that were not mixed here
        draws = posterior[model.variable(name)].transpose(*DRAWS).to_numpy().ravel()
        support = model.parameters()[name].support
        logs = np.transpose([x.distribution(support).logpdf(draws) for x in mixture.priors])
        weights += list(special.softmax(logs + np.log(mixture.weights), axis=1).mean(axis=0))
    index = pd.MultiIndex.from_tuples(
        [(name, label) for name, x in found.items() for label in x.labels],
        names=["parameter", "expert"],
    )
    exact = posterior[_WEIGHTS].to_numpy() if _WEIGHTS in posterior.coords else weights
    return pd.Series(exact, index, name="weight")


def in_words(model: Description, posterior: xr.Dataset) -> list[str]:
    """Say for each mixture how the data has moved the experts' weights."""
    if not (found := mixtures(model)):
        return []
    after = expert_weights(model, posterior)
    return [
        f"The experts on {name} now weigh: "
        + "; ".join(
            f"{f'{label}, ' * bool(x.names)}{prior}: {now:.1%}, from {before:.1%}"
            for label, prior, now, before in zip(
                x.labels, x.priors, after[name], x.weights, strict=True
            )
        )
        + "."
        for name, x in found.items()
    ]
