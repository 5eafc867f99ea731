"""Models of lives alone: Weibull, lognormal and the conjugate updates."""
