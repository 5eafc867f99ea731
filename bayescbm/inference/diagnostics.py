"""The checks that every fit goes through."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.inference.description import Description, prior_distributions
from bayescbm.support.labels import in_words
from bayescbm.support.text import counted

MOST_RHAT = 1.01
LEAST_ESS = 400
OWN = "your own"  # the method of draws that the user made
IMPORTANCE = "importance sampling"
SAMPLERS = ("NUTS", IMPORTANCE)
STATISTICS = ("diverging", "energy", "logp", "step_size", "n_steps", "depth")  # of each draw
NO_FAILURES = Caveat(
    "prior",
    "There are no failures yet, so the prior, not the data, drives the result.",
    "State priors that you can defend, and update when a unit fails.",
)


@dataclass(frozen=True)
class Diagnostics:
    """Whether the draws can be trusted.

    Attributes
    ----------
    method : str
        "importance sampling", "NUTS", "your own", "closed form", "prior" or "known values". Only
        the first three can fail.
    divergences : int
        The number of divergent transitions.
    rhat, ess_bulk, ess_tail : float
        The worst rank-normalised R-hat and effective sample sizes over all variables.
        Importance sampling has no chains to disagree: its R-hat is 1, and its sizes count the
        draws that are repeated.
    attempts : int
        Above 1 if a first run failed its checks, and these draws come from a more careful one.
    """

    method: str
    divergences: int
    rhat: float
    ess_bulk: float
    ess_tail: float
    attempts: int = 1

    @property
    def problems(self) -> tuple[Caveat, ...]:
        """The failed checks, as one caveat: they are all signs of draws that have not settled."""
        if self.method not in (*SAMPLERS, OWN):
            return ()
        ess = min(self.ess_bulk, self.ess_tail)
        signs = {
            f"the sampler had {counted(self.divergences, 'divergence')}": self.divergences > 0,
            f"the chains disagree (R-hat {self.rhat:.3f}, above {MOST_RHAT})": (
                not self.rhat <= MOST_RHAT
            ),
            f"the effective sample size is only {ess:.0f} (under {LEAST_ESS})": (
                not ess >= LEAST_ESS
            ),
        }
        if not (seen := [sign for sign, shows in signs.items() if shows]):
            return ()
        finding = (
            "The calculation has not settled, so the estimates and their intervals may be off: "
            f"{'; '.join(seen)}."
        )
        remedy = "Take more draws, or use firmer priors."
        if self.divergences:
            remedy = "State firmer priors, or choose a simpler model."
        return (Caveat("sampling", finding, remedy),)

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    def of_fewer(
        self, posterior: xr.Dataset, statistics: xr.Dataset, share: float
    ) -> "Diagnostics":
        """Give the checks of a share of the draws."""
        if self.method == IMPORTANCE:
            return replace(self, ess_bulk=share * self.ess_bulk, ess_tail=share * self.ess_tail)
        return diagnose(posterior, statistics, self.attempts, self.method)

    def __str__(self) -> str:
        if self.method not in (*SAMPLERS, OWN):
            return f"No sampler was needed ({self.method})."
        again = ", on a more careful rerun" if self.attempts > 1 else ""
        again = " on your own draws" if self.method == OWN else again
        signs = f"{counted(self.divergences, 'divergence')}, R-hat {self.rhat:.3f}"
        return (
            f"Sampler checks {'passed' if self.ok else 'FAILED'}{again}: "
            f"{self.method if self.method == IMPORTANCE else signs}, "
            f"effective sample size {min(self.ess_bulk, self.ess_tail):,.0f}."
        )


def convergence(draws: np.ndarray) -> np.ndarray:
    """Give R-hat, bulk and tail ESS for each row of (variable, chain, draw). NaN if constant."""
    result = np.full((len(draws), 3), np.nan)
    varies = np.ptp(draws, axis=(1, 2)) > 0
    if varies.any() and draws.shape[2] >= 8:
        result[varies] = [_convergence(chains) for chains in draws[varies]]
    return result


def _convergence(chains: np.ndarray) -> tuple[float, float, float]:
    """Do as ArviZ's defaults do, but rank the draws once: that is most of their cost."""
    scores, half = _normal_scores(chains), chains.shape[1] // 2
    folded = _normal_scores(np.abs(chains - np.median(chains)))
    both = np.array([scores, folded])
    both = both if len(chains) > 1 else both[..., : 2 * half].reshape(2, 2, half)
    low, high = np.quantile(chains, [0.05, 0.95])
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat = np.fmax.reduce(array_stats.rhat(both, method="split"))
    bulk, *tails = array_stats.ess(np.array([scores, chains <= low, chains <= high]), method="mean")
    return rhat, bulk, min(tails)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which]


def flattened(variable: xr.DataArray) -> np.ndarray:
    """Lay a variable's draws out as (element, chain, draw)."""
    values = variable.transpose(..., "chain", "draw").to_numpy()
    return values.reshape(-1, *values.shape[-2:])


def diagnose(
    posterior: xr.Dataset, statistics: xr.Dataset, attempts: int, method: str = "NUTS"
) -> Diagnostics:
    """Check a run of the sampler."""
    rhat, bulk, tail = convergence(np.concatenate([flattened(x) for x in posterior.values()])).T
    return Diagnostics(
        method,
        divergences=int(statistics["diverging"].sum()) if "diverging" in statistics else 0,
        rhat=float(np.fmax.reduce(rhat)),
        ess_bulk=float(np.fmin.reduce(bulk)),
        ess_tail=float(np.fmin.reduce(tail)),
        attempts=attempts,
    )


def worst(every: Sequence[Diagnostics]) -> Diagnostics:
    """Sum up the checks of several runs by the worst of each."""
    if not (sampled := [x for x in every if x.method in SAMPLERS]):
        return every[0]
    return Diagnostics(
        min((x.method for x in sampled), key=SAMPLERS.index),
        sum(x.divergences for x in sampled),
        max(x.rhat for x in sampled),
        min(x.ess_bulk for x in sampled),
        min(x.ess_tail for x in sampled),
        max(x.attempts for x in sampled),
    )


def without_failures(model: Description, records: Records) -> list[Caveat]:
    """Say so if there is something to learn, and records, but no failure among them."""
    unlearnt = model.priors() and not records.empty and not records.counts.failures
    return [NO_FAILURES] if unlearnt else []


def no_time_scale(parameter: str) -> Caveat:
    """Say that there is neither data nor a prior to tell how long units last."""
    return Caveat("prior", "Nothing sets the time scale.", f"State a prior on {parameter}.")


def prior_caveats(
    model: Description, posterior: xr.Dataset, said: Collection[str] = ()
) -> list[Caveat]:
    """Say which parameters the data left as they were, and which it pulled away from the prior."""
    unmoved, found, laws = [], [], prior_distributions(model)
    for name, prior in model.priors().items():
        draws = posterior[model.variable(name)].to_numpy()
        share = laws[name].cdf(draws)
        # On this scale the prior is standard normal, whatever its family.
        score = special.ndtri(np.clip(share, 1e-12, 1 - 1e-12))
        if abs(score.mean()) > 2.6:
            found.append(
                Caveat(
                    "prior",
                    f"The records disagree with what was expected of {in_words(name)}: they pull "
                    f"it far into the tail of its prior, {prior}.",
                    "Check that prior and its units.",
                )
            )
        elif score.std() > 0.8 and abs(score.mean()) < 0.7:
            unmoved.append(in_words(name))
    if unmoved and NO_FAILURES not in said:  # which is why
        found.append(
            Caveat(
                "prior",
                f"The data says little about {', '.join(unmoved)}: the prior drives that.",
                "State what you know of it, or see how much the priors matter (fit.sensitivity).",
            )
        )
    return found
