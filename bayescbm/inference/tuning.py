"""Settings of the sampler's warm-up."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """How the sampler warms up."""

    steps: int = 400
    target_accept: float = 0.9
    adaptation: str = "diag"  # or "low_rank", for strongly correlated parameters
    thin: int = 1  # iterations for each draw that is kept
    retries: tuple[float, ...] = (0.99,)  # `target_accept` of each run after divergences
    # Latent variables can form a funnel, whose neck importance sampling misses without a sign.
    mild_latents: bool = False  # whether this model's are known not to

    def with_smaller_steps(self) -> "Tuning":
        """Give the settings that follow a run with divergences."""
        first, *rest = self.retries
        return self._replace(steps=max(self.steps, 800), target_accept=first, retries=tuple(rest))

    def longer(self) -> "Tuning":
        """Give the settings that follow a run that only mixed too slowly."""
        return self._replace(steps=max(self.steps, 800), thin=3 * self.thin)
