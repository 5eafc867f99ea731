"""What a healthy stage expects of its data, for the checks."""

import numpy as np
from scipy import special

from bayescbm.inference.findings import Finding
from bayescbm.models.degradation.checks import Expected, Values, judged
from bayescbm.models.degradation.histories import Histories
from bayescbm.support.text import number

_SCORES = special.ndtri((np.arange(200) + 0.5) / 200)[:, None]
_ALARM, _LEAST_UNITS = 0.01, 3
_LEAST_DRIFT = 1.0  # over the healthy stage, in deviations of the noise
_SURELY = 0.8  # of the age at onset: later readings may hold the first of the wear


def delayed(wear: Expected, x: Values) -> Expected:
    """Add the healthy stage to the lives that a model of wear expects."""
    onsets = x["onset"] * np.exp(x["onset_spread"] * _SCORES)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        lengths = ages.max() * np.geomspace(1e-4, 1, 120)
        return np.interp(ages - onsets, lengths, wear.failed_by(lengths), left=0.0).mean(axis=0)

    return wear._replace(failed_by=failed_by)


def steadiness(
    histories: Histories, onsets: np.ndarray, noise: float, measure: str
) -> list[Finding]:
    """Test whether the units' readings drift alike before their onsets."""
    rows, owner = judged(histories, histories.readings[:, 0] < _SURELY * onsets[histories.owners])
    if len(np.unique(owner)) < _LEAST_UNITS:
        return []
    age, value = histories.readings[rows].T
    age = age - (np.bincount(owner, age) / np.bincount(owner))[owner]
    lengths = np.sqrt(12 * np.bincount(owner, age**2) / np.bincount(owner))
    drifts = lengths * np.bincount(owner, age * value) / np.bincount(owner, age**2)
    score = abs(drifts.mean()) * np.sqrt(len(drifts)) / max(drifts.std(ddof=1), 1e-9 * noise)
    clear = 2 * special.stdtr(len(drifts) - 1, -score) < _ALARM
    if not clear or abs(drifts.mean()) < _LEAST_DRIFT * noise:
        return [Finding("healthy", True, "The readings are level until the onset.")]
    text = (
        f"The healthy stage is not level: before their onsets, units' readings of {measure} "
        f"{'rise' if drifts.mean() > 0 else 'fall'} by about {number(abs(drifts.mean()), 2)}. "
        "Try GeneralPath with trend='learnt', or leave out the readings of a running-in."
    )
    return [Finding("healthy", False, text)]
