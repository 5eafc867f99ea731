"""The Weibull proportional hazards model: readings as risk."""
