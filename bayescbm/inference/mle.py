"""Maximum likelihood on a model's own graph."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from bayescbm.inference.compiled import Problem


def maximise(problem: Problem) -> np.ndarray | None:
    """Find the unconstrained point of highest likelihood, or None if there is no such point."""
    density, with_prior = problem.density()
    _, without = problem.density(prior=False)

    def loss(point: np.ndarray, buffer: np.ndarray = without) -> tuple[float, np.ndarray]:
        logp, gradient = density(point, buffer)
        return -logp, -gradient

    def hessian(point: np.ndarray, buffer: np.ndarray = without) -> np.ndarray:
        steps = 1e-5 * np.eye(point.size)
        rows = np.array([loss(point + h, buffer)[1] - loss(point - h, buffer)[1] for h in steps])
        return (rows + rows.T) / 4e-5

    point = problem.start
    # The posterior mode always exists, and is a safe place to set out from.
    for buffer in (with_prior, without):
        with np.errstate(all="ignore"), suppress(ValueError):  # from derivatives that overflow
            point = optimize.minimize(
                loss,
                point,
                args=(buffer,),
                jac=True,
                hess=hessian,
                method="trust-exact",
                options={"gtol": 1e-9, "maxiter": 500, "max_trust_radius": 10.0},
            ).x
    with np.errstate(all="ignore"):
        (value, gradient), curvature = loss(point), hessian(point)
    if not (np.isfinite(value) and np.isfinite(curvature).all()):
        return None
    bends, axes = np.linalg.eigh(curvature)
    # On a slope that only flattens out, Newton's step never shrinks.
    if bends[0] <= 1e-7 or np.abs(step := np.linalg.solve(curvature, gradient)).max() > 1e-3:
        return None
    # A slope that ends only where the numbers run out has derivatives like those of a peak.
    strides = (axes * np.clip(0.1 / np.sqrt(bends), 1e-4, 0.1)).T
    around = np.array([loss(point + side * x)[0] for x in strides for side in (1, -1)])
    return point - step if (np.isfinite(around) & (around > value - 1e-6)).all() else None


def estimates(problem: Problem, point: np.ndarray) -> dict[str, Any]:
    """Name the values at a point. Parameters such as ``coefficients[rms]`` are put in a dict."""
    found = problem.posterior(point[None, None])
    named: dict[str, Any] = {}
    for name, tensor in problem.program.graph.parameters.items():
        outer, bracket, key = name.partition("[")
        if bracket:
            named.setdefault(outer, {})[key[:-1]] = found[tensor.name].item()
        else:
            named[name] = found[tensor.name].item()
    return named


def by_parameter(values: dict[str, Any]) -> dict[str, Any]:
    """Undo the dicts of `estimates`."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        is_dict = isinstance(value, dict)
        flat |= {f"{name}[{key}]": x for key, x in value.items()} if is_dict else {name: value}
    return flat
