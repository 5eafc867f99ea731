"""Normal densities and tails for graphs, with finite gradients far from the centre."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.inference.graph import Tensor


def log_normal_density(value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """Give the log density of a normal variable."""
    return -0.5 * ((value - mean) / sd) ** 2 - pt.log(sd) - 0.5 * np.log(2 * np.pi)


def log_normal_tail(z: Tensor) -> Tensor:
    """Give the log of the chance that a standard normal variable exceeds `z`."""
    near, far = pt.minimum(z, 25.0), pt.maximum(z, 25.0)  # erfc underflows soon after 25
    direct = pt.log(0.5 * pt.erfc(near / np.sqrt(2)))
    series = pt.log1p(-(far**-2) + 3 * far**-4 - 15 * far**-6) - pt.log(far)
    return pt.switch(z < 25.0, direct, series + log_normal_density(far, 0.0, np.float64(1)))


def spike_and_slab(name: str, share: Tensor, dims: str) -> Tensor:
    """Make coefficients of which about a `share` matter, and the others are near 0.

    A logistic variable lies beyond the threshold with that chance, and only what lies beyond
    counts. The corner is smooth, and unlike a horseshoe, it has no funnel.
    """
    threshold, latent = pt.log(2 / share - 1), pm.Logistic(name, 0.0, 1.0, dims=dims)
    above, below = (pt.softplus(2 * (side - threshold)) for side in (latent, -latent))
    return (above - below) / 2
