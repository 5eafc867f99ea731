"""The joint model of noisy signals and failures."""
