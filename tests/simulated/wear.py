import numpy as np
import pandas as pd
from scipy import integrate

import bayescbm as cbm
from bayescbm.prior import Beta, Gamma, LogNormal, Normal
from tests.simulated import Case

AGES = np.arange(0, 6001) * 0.1
LETOT = {"drift": (0.8, 1.2), "power": (0.8, 1.2), "diffusion": (0.8, 1.2)}


def lognormal(rng, mean, spread):
    variance = np.log1p((spread / mean) ** 2)
    return mean * rng.lognormal(-variance / 2, np.sqrt(variance))


def start(truth, rng):
    return rng.normal(truth["start"], truth["start_spread"])


def brownian(rng, ages, level, diffusion, threshold):
    """Add Brownian motion to a rising level. Give the signal, and its first passage time."""
    steps = np.diff(ages)
    signal = level + np.append(
        0, np.cumsum(diffusion * np.sqrt(steps) * rng.normal(size=len(steps)))
    )
    gap = threshold - signal
    crossed = 2 * gap[:-1] * gap[1:] < diffusion**2 * steps * rng.exponential(size=len(steps))
    return signal, (ages[1:] - steps / 2)[crossed.argmax()] if crossed.any() else np.inf


def wiener_unit(truth, rng):
    power = lognormal(rng, truth.get("power", 1.0), truth.get("power_spread", 0.0))
    drift = rng.normal(truth["drift"], truth["drift_spread"])
    reference = truth.get("reference_age", 1.0)
    level = start(truth, rng) + drift * reference * (AGES / reference) ** power
    diffusion = lognormal(rng, truth["diffusion"], truth["diffusion_spread"])
    return brownian(
        rng, AGES, level, diffusion, rng.normal(truth["threshold"], truth["threshold_spread"])
    )


def gamma_unit(truth, rng):
    scale = truth["diffusion"] ** 2 / truth["drift"]
    own = scale * lognormal(rng, 1, truth["drift_spread"] / truth["drift"])
    signal = start(truth, rng) + np.append(
        0, np.cumsum(rng.gamma(truth["drift"] * np.diff(AGES) / scale, own))
    )
    past = signal >= truth["threshold"]
    return signal, AGES[past.argmax()] - 0.05 if past.any() else np.inf


def path_unit(truth, rng):
    offset = rng.normal(0, truth["life_spread"])
    life = truth["median_life"] * np.exp(offset)
    own = rng.normal(0, truth["shape_spread"])
    shape = truth["shape"] * np.exp(truth["shape_on_life"] * offset + own)
    first = start(truth, rng) + truth["start_on_life"] * offset + truth["start_on_shape"] * own
    end = truth["threshold_on_life"] * offset + truth["threshold_on_shape"] * own
    end += truth["threshold_on_start"] * (first - truth["start"])
    rise = rng.normal(truth["threshold"] + end, truth["threshold_spread"]) - first
    return first + rise * np.expm1(shape * np.minimum(AGES / life, 2)) / np.expm1(shape), life


KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.82, 0.92, 1.0)


def learnt_curve(truth, share):
    """Give the height and the slope of a learnt curve, by summing its slope on a fine grid."""
    slopes = np.exp(np.cumsum([0, *(truth[f"bend[{at}]"] for at in range(1, 8))]))
    grid = np.linspace(0, 1, 5001)
    heights = integrate.cumulative_trapezoid(np.interp(grid, KNOTS, slopes), grid, initial=0)
    gone = np.interp(share, grid, heights) + slopes[-1] * np.maximum(share - 1, 0)
    return gone / heights[-1], np.interp(share, KNOTS, slopes) / heights[-1]


def learnt_unit(truth, rng):
    life = truth["median_life"] * rng.lognormal(0, truth["life_spread"])
    share = AGES / life
    gone, steep = learnt_curve(truth, share)
    walk = np.append(0, np.cumsum(rng.normal(0, np.sqrt(np.diff(share)))))
    bridge = walk - np.minimum(share, 1) * np.interp(1, share, walk)
    ahead = rng.normal(0, truth["shape_spread"]) * share * (1 - share) + truth["wander"] * bridge
    first, end = start(truth, rng), rng.normal(truth["threshold"], truth["threshold_spread"])
    span = truth["threshold"] - truth["start"]
    return first + (end - first) * gone + span * steep * ahead, life


def fleet(unit, units=8, unwatched=2, until=(50, 200)):
    """Make a simulator that reads units at uneven ages, until they fail or the study ends."""

    def simulate(truth, rng):
        lives, readings = [], []
        for name in range(units + unwatched):
            signal, life = unit(truth, rng)
            end = min(life, rng.uniform(*until))
            lives.append((name, end, life == end))
            steps = np.cumsum(np.append(0 if name % 3 else 50, rng.integers(40, 160, 150)))
            steps = steps[steps < 10 * end]
            values = rng.normal(signal[steps], truth.get("noise", 0.0))
            if name < units:
                readings.append(pd.DataFrame({"unit": name, "time": AGES[steps], "wear": values}))
        lives = pd.DataFrame(lives, columns=["unit", "time", "failed"])
        return lives, pd.concat(readings, ignore_index=True)

    return simulate


def after_onset(unit, units=5, unwatched=1):
    """Make units that read their start, with the healthy noise, until they begin to wear."""

    def delayed(truth, rng):
        onset = truth["onset"] * rng.lognormal(0, truth["onset_spread"])
        signal, life = unit(truth, rng)
        wait = min(round(10 * onset), len(AGES))
        noise = np.where(
            np.arange(len(AGES)) <= wait, truth["healthy_noise"], truth.get("noise", 0)
        )
        signal = np.append(np.full(wait, signal[0]), signal)[: len(AGES)]
        return rng.normal(signal, noise), wait / 10 + life

    def simulate(truth, rng):
        plain = truth | {"noise": 0.0}  # the units add their own
        return fleet(lambda _, rng: delayed(truth, rng), units, unwatched, (60, 200))(plain, rng)

    return simulate


def under_conditions(unit):
    """Make a simulator whose units wear on a clock that their load sets. Some have own limits."""

    def simulate(truth, rng):
        lives, readings = [], []
        for name in range(8):
            load, own = name % 3 - 1.0, 80.0 if name % 2 else np.nan
            signal, life = unit(truth | {"threshold": np.fmin(own, truth["threshold"])}, rng)
            speed = np.exp(truth["coefficients[load]"] * load)
            end = min(life / speed, rng.uniform(50, 200))
            steps = np.arange(0, 10 * end * speed, 200).astype(int)
            lives.append((name, end, end == life / speed, own))
            columns = {"time": AGES[steps] / speed, "wear": signal[steps], "load": load}
            readings.append(pd.DataFrame({"unit": name, **columns}))
        lives = pd.DataFrame(lives, columns=["unit", "time", "failed", "threshold"])
        return lives, pd.concat(readings, ignore_index=True)

    return simulate


def letot_unit(rng, ages=AGES):
    drift, power, diffusion = rng.uniform(0.8, 1.2, 3)
    return brownian(rng, ages, drift * ages**power, diffusion, 100)


def letot_fleet(rng, units, every=10):
    """Run the paper's units to failure, with a reading every so many days."""
    ages, lives, readings = np.arange(0, 4001) * 0.25, [], []
    for name in range(units):
        signal, life = letot_unit(rng, ages)
        seen = (ages % every == 0) & (ages < life)
        lives.append((name, life, 1))
        readings.append(pd.DataFrame({"unit": name, "time": ages[seen], "wear": signal[seen]}))
    return pd.DataFrame(lives, columns=["unit", "time", "failed"]), pd.concat(
        readings, ignore_index=True
    )


def steady_fleet(rng, units=12, fails_at=10.0, removed_at=np.inf):
    """Wear at 0.05 a day, give or take 0.01, with a reading every 10 days until the end."""
    ages, lives, readings = np.arange(0, 4001) * 0.5, [], []
    for name in range(units):
        drift = max(rng.normal(0.05, 0.01), 0.02)
        signal, life = brownian(rng, ages, drift * ages, 0.05, fails_at)
        read = ages % 10 == 0
        if removed_at < np.inf:
            life = ages[read & (signal >= removed_at)][0]
        lives.append((name, life, int(removed_at == np.inf)))
        seen = read & (ages <= life)
        readings.append(pd.DataFrame({"unit": name, "time": ages[seen], "wear": signal[seen]}))
    lives = pd.DataFrame(lives, columns=["unit", "time", "failed"])
    return lives, pd.concat(readings, ignore_index=True)


def in_service(rng):
    rows = [("a", 0, 0.0), ("b", 0, 0.0), ("b", 30, 24.0), ("c", 50, 41.0), ("c", 80, 77.0)]
    return pd.DataFrame(rows, columns=["unit", "time", "wear"]).astype({"time": float})


DRIFT = {"drift": LogNormal(0, 0.15), "drift_spread": Gamma(10, 60), "diffusion": LogNormal(0, 0.3)}
FROM_ZERO = {"start": 0.0, "start_spread": 0.0, "threshold_spread": 0.0}
LEVELS = {"start": Normal(0, 3), "start_spread": Gamma(8, 3), "threshold_spread": Gamma(8, 2)}
UNCERTAIN, NOISE = Normal(100, 5), LogNormal(np.log(2), 0.3)
POWER = {
    "power": LogNormal(0, 0.1),
    "power_spread": Gamma(8, 80),
    "coupling": 0.0,
    "reference_age": 50.0,
}
PATH = {
    **{"median_life": LogNormal(np.log(100), 0.15), "life_spread": Gamma(10, 40)},
    **{"shape": LogNormal(np.log(2.5), 0.2), "shape_spread": Gamma(8, 40)},
    **{"shape_on_life": Normal(0, 0.3), "start_on_life": Normal(0, 5), "noise": NOISE},
    **{"start_on_shape": Normal(0, 5), "threshold_on_life": Normal(0, 5)},
    **{"threshold_on_shape": Normal(0, 10), "threshold_on_start": Normal(0, 0.3)},
}
LEARNT = {
    **{name: PATH[name] for name in ("median_life", "life_spread", "shape_spread", "noise")},
    **{"wander": LogNormal(np.log(0.06), 0.3), "bend": Normal(0.2, 0.4)},
}
BY_LOAD = {"load": Normal(0.3, 0.15)}
HEALTHY = {
    "onset": LogNormal(np.log(60), 0.2),
    "onset_spread": Gamma(10, 30),
    "healthy_noise": NOISE,
}
STEEP = {"drift": LogNormal(np.log(2.5), 0.15), "drift_spread": Gamma(10, 25), "diffusion": 2.0}
BENT = {"median_life": LogNormal(np.log(40), 0.15), "life_spread": Gamma(10, 40), "noise": NOISE}
BENT |= {"shape": PATH["shape"], "shape_spread": 0.0, "shape_on_life": 0.0, "threshold_spread": 0.0}
BENT |= {"threshold_on_life": 0.0, "threshold_on_shape": 0.0, "start": 0.0, "start_spread": 3.0}
ONSET_PATH = Case(
    cbm.Onset(cbm.GeneralPath("wear", 100, "exponential", **BENT), **HEALTHY),
    after_onset(path_unit),
    in_service,
)
CASES = {
    "onset": Case(
        cbm.Onset(cbm.Wiener("wear", 100, **STEEP, **FROM_ZERO | {"start_spread": 3.0}), **HEALTHY),
        after_onset(wiener_unit),
        in_service,
    ),
    "learnt_path": Case(
        cbm.GeneralPath("wear", UNCERTAIN, "learnt", **LEARNT, **LEVELS),
        fleet(learnt_unit, 8, 1, (80, 250)),
        in_service,
    ),
    "wiener": Case(cbm.Wiener("wear", 100, **DRIFT, **FROM_ZERO), fleet(wiener_unit), in_service),
    "wiener_loads": Case(
        cbm.Wiener("wear", 100, covariates="load", coefficients=BY_LOAD, **DRIFT, **FROM_ZERO),
        under_conditions(wiener_unit),
        lambda rng: in_service(rng).assign(
            load=[0, 1, 1, -1, -1], threshold=[None, 80, 80, 90, 90]
        ),
    ),
    "wiener_noisy": Case(
        cbm.Wiener("wear", UNCERTAIN, noise=NOISE, **DRIFT, **LEVELS),
        fleet(wiener_unit),
        in_service,
    ),
    "wiener_power": Case(
        cbm.Wiener(
            "wear", 100, "power", diffusion_spread=Gamma(8, 40), **DRIFT, **POWER, **FROM_ZERO
        ),
        fleet(wiener_unit, 6, 0),
        in_service,
    ),
    "gamma_process": Case(
        cbm.GammaProcess("wear", 100, **DRIFT, **FROM_ZERO), fleet(gamma_unit), in_service
    ),
    "general_path": Case(
        cbm.GeneralPath("wear", UNCERTAIN, "exponential", **PATH, **LEVELS),
        fleet(path_unit, 8, 1, (80, 250)),
        in_service,
    ),
}


def in_the_field(units=8, sites=1, every=None, of="all", gamma=False, until=(50, 200)):
    """Make a simulator of units at sites, whose loads change every 20 days, with any services."""

    def simulate(truth, rng):
        speeds = rng.lognormal(0, truth.get("speed_spread", 0.0), sites)
        lives, readings, step = [], [], 0.25
        for name in range(units):
            speed, end = speeds[name % sites], rng.uniform(*until)
            drift = speed * rng.normal(truth["drift"], truth["drift_spread"])
            diffusion = truth["diffusion"] * speed ** truth.get("scatter_power", 0.5)
            level = floor = 0.0
            failed = False
            for turn in range(int(end / step)):
                age = turn * step
                if age % 20 == 0:
                    load = rng.uniform(-1, 1)
                    run = step * np.exp(truth.get("coefficients[load]", 0.0) * load)
                if age % 10 == 0:
                    serviced = bool(every) and age > 0 and age % every == 0
                    readings.append((name, age, level, load, int(serviced), f"s{name % sites}"))
                    if serviced:
                        level = floor + truth["carry_over"] * (level - floor)
                        floor = level if of == "recent" else floor
                before = level
                if gamma:
                    scale = diffusion**2 / truth["drift"]
                    level += rng.gamma(truth["drift"] * run / scale, scale * drift / truth["drift"])
                else:
                    level += drift * run + diffusion * np.sqrt(run) * rng.normal()
                gaps = 2 * (truth["threshold"] - before) * (truth["threshold"] - level)
                if failed := gaps < (not gamma) * diffusion**2 * run * rng.exponential():
                    break
            lives.append((name, age + step / 2, int(failed)))
        columns = ["unit", "time", "wear", "load", "serviced", "site"]
        unused = {"load": "coefficients[load]", "serviced": "carry_over", "site": "speed_spread"}
        table = pd.DataFrame(readings, columns=columns)
        table = table.drop(columns=[column for column, x in unused.items() if x not in truth])
        return pd.DataFrame(lives, columns=["unit", "time", "failed"]), table

    return simulate


BY_SITE = {"by": "site", "speed_spread": Gamma(6, 20), "scatter_power": Normal(0.5, 0.3)}
CASES |= {
    "wiener_changing_loads": Case(
        cbm.Wiener("wear", 100, covariates="load", coefficients=BY_LOAD, **DRIFT, **FROM_ZERO),
        in_the_field(),
        lambda rng: in_service(rng).assign(load=[0, 1, -1, -1, 0.5]),
        latent=False,
    ),
    "wiener_sites": Case(
        cbm.Wiener("wear", 100, **BY_SITE, **DRIFT, **FROM_ZERO),
        in_the_field(12, 4),
        lambda rng: in_service(rng).assign(site=["s0", "s1", "s1", "new", "new"]),
    ),
    "serviced": Case(
        cbm.Serviced(cbm.Wiener("wear", 100, **DRIFT, **FROM_ZERO), Beta(12, 4), of="recent"),
        in_the_field(every=30, of="recent"),
        lambda rng: in_service(rng).assign(serviced=[0, 0, 1, 1, 0]),
        latent=False,
    ),
}
