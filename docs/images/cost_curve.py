"""Draw the README's picture: the cost curve of the shipped study of pumps."""

from pathlib import Path

import bayescbm as cbm

fit = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1)
plan = cbm.decide.age_replacement(fit.life(), cbm.Costs(preventive=25_000, failure=162_200))
figure = cbm.plots.cost_curve(plan).figure
figure.set_size_inches(7, 3)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
