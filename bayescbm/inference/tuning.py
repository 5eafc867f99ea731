"""Settings of the sampler's warm-up."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """How the sampler warms up."""

    steps: int = 400
    target_accept: float = 0.9
    adaptation: str = "diag"  # or "low_rank", for strongly correlated parameters

    def careful(self) -> "Tuning":
        """Give the slower settings for a second attempt."""
        return self._replace(steps=2 * self.steps, target_accept=0.99)
