"""Van Zyl's normal update of a mean life (appendix C)."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import bounds
from bayescbm.data.readings import last_rows
from bayescbm.data.records import Records
from bayescbm.data.source import refuse
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, parameter
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs
from bayescbm.inference.model import Model, Table
from bayescbm.life.base import Life, unit_ages
from bayescbm.life.lifetime.parametric import LogNormalLife
from bayescbm.models.lifetime import checks as model_checks
from bayescbm.models.tensors import log_normal_density
from bayescbm.prior import Support
from bayescbm.support import checks


@dataclass(frozen=True)
class NormalUpdate(Model):
    """A mean life updated in closed form, then read as a lognormal life (van Zyl, appendix C).

    With n failures, the prior on the mean is ``Normal(process_mean, process_sd / sqrt(n))``, and
    lives are normal with the sample's own standard deviation. The prior so keeps its weight
    however much data arrives, and suspensions cannot be used: prefer `Weibull` or `LogNormal`,
    unless you need this method.

    Parameters
    ----------
    process_mean, process_sd : float
        The mean and standard deviation of lives, as believed before the data.
    """

    process_mean: float
    process_sd: float
    mean: Belief = parameter(Support.REAL)  # always set from the two above and the sample size

    _by_age_alone = True
    _symptoms = model_checks.SYMPTOMS

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("process_mean", self.process_mean)
        checks.positive("process_sd", self.process_sd)

    def moments(self, lives: Table = None) -> dict[str, float]:
        """Give the figures of the thesis's tables C.3 and C.4.

        Parameters
        ----------
        lives : DataFrame, optional
            The failures.

        Returns
        -------
        dict
            The posterior `mean` and its `sd`, the `predictive_sd` of one life, and the `mu` and
            `sigma` of the lognormal with that mean and predictive standard deviation.
        """
        records = self.tables(lives, None)
        mean, sd = self.ready_for(records)._posterior(records)
        predictive = sd * math.sqrt(_sample(records)[0])
        sigma = math.sqrt(math.log1p((predictive / mean) ** 2))
        mu = math.log(mean) - sigma**2 / 2
        return {"mean": mean, "sd": sd, "predictive_sd": predictive, "mu": mu, "sigma": sigma}

    def ready_for(self, records: Records) -> "NormalUpdate":
        self.check(records)
        if checks.is_number(self.mean):
            return self
        return self.with_parameters(self.default_priors(records))

    def widened(self, factor: float) -> "NormalUpdate":
        return replace(self, process_sd=self.process_sd * factor)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        count = _sample(records)[0]
        return {"mean": prior.Normal(self.process_mean, self.process_sd / math.sqrt(count))}

    def check(self, records: Records) -> None:
        rows = bounds(records.lives)
        refuse(
            records.lives,
            (rows.lower != rows.upper) | (rows.entry > 0),
            "failed",
            "the normal update takes only whole lives that ended in failure",
            "Use Weibull or LogNormal, which can use this row.",
        )
        if len(records.readings) or (len(rows.lower) and not _sample(records)[2] > 0):
            raise DataError("The normal update needs two or more different lives, and no readings.")

    def inputs(self, records: Records) -> Inputs:
        rows, (count, _, sd) = bounds(records.lives), _sample(records)
        # Within a draw, lives vary by what the predictive variance adds to that of the mean.
        spread = self._posterior(records)[1] * math.sqrt(count - 1) if sd else self.process_sd
        arrays = {"time": rows.lower, "sample_sd": sd or 1.0, "spread": spread}
        return Inputs(arrays, {"record": np.arange(len(rows.lower))}, rows.weight)

    def graph(self, graph: Graph) -> None:
        pm.Deterministic("sd", pt.as_tensor(graph.data["spread"]) + 0.0)
        graph.observe(
            "lives",
            log_normal_density,
            graph.data["time"],
            random=lambda rng, time, mean, sd: rng.normal(mean, sd, time.shape),
            mean=graph.parameter("mean"),
            sd=graph.data["sample_sd"],
        )

    def prior_draws(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        return {"mean": np.full(size, float(self.process_mean))}  # the process is the whole belief

    def exact_draws(
        self, records: Records, rng: np.random.Generator, size: int
    ) -> dict[str, np.ndarray]:
        return {"mean": rng.normal(*self._posterior(records), size)}

    def log_evidence(self, records: Records, posterior: xr.Dataset, seed: int) -> None:
        return None  # its prior is made from the data

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        if (posterior["mean"] <= 0).mean() > 0.005:
            return [
                Caveat(
                    "assumption",
                    "Lives scatter so widely that the normal update allows a negative mean life.",
                    "Use Weibull or LogNormal.",
                )
            ]
        return []

    def examine(self, fit: Fit) -> list[Finding]:
        lives, middle = (
            fit.records.lives,
            replace(fit, posterior=model_checks.medians(fit.posterior)),
        )
        seen = model_checks.life_residuals(
            self.life(middle), bounds(lives), np.random.default_rng(0)
        )
        return [
            model_checks.curve(seen, fit.time_unit, ("LogNormal", "Weibull")),
            *model_checks.alike(seen, lives, (), "Weibull"),
        ]

    def reported(self, posterior: xr.Dataset) -> list[str]:
        return ["mean", "sd"]

    def life(self, fit: Fit) -> Life:
        mean = fit.posterior["mean"].clip(min=1e-3 * self.process_mean)
        inflation = 1 + (fit.posterior["sd"] / mean) ** 2
        return LogNormalLife(np.log(inflation) ** 0.5, mean / inflation**0.5)  # type: ignore[arg-type]

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        return self.life(fit).after(unit_ages(last_rows(table)))

    def _posterior(self, records: Records) -> tuple[float, float]:
        count, mean, sd = _sample(records)
        prior_precision = count / self.process_sd**2
        precision = count / sd**2 if sd else 0.0
        total = prior_precision + precision
        return (prior_precision * self.process_mean + precision * mean) / total, total**-0.5


def _sample(records: Records) -> tuple[float, float, float]:
    """Give the count, mean and standard deviation (dividing by n) of the lives."""
    rows = bounds(records.lives)
    if not rows.weight.any():
        return 1.0, 0.0, 0.0
    mean = np.average(rows.lower, weights=rows.weight)
    variance = np.average((rows.lower - mean) ** 2, weights=rows.weight)
    return float(rows.weight.sum()), float(mean), math.sqrt(variance)
