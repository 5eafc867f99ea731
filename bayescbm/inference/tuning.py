"""Settings of the sampler's warm-up."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """How the sampler warms up."""

    steps: int = 400
    target_accept: float = 0.9
    adaptation: str = "diag"  # or "low_rank", for strongly correlated parameters
    thin: int = 1  # iterations for each draw that is kept
    retries: tuple[float, ...] = (0.99,)  # `target_accept` of each run after a failed check

    def attempts(self) -> list["Tuning"]:
        """Give these settings, then the slower ones to try in turn."""
        return [self, *(self._replace(steps=2 * self.steps, target_accept=x) for x in self.retries)]
