"""What is due on which day, and which spares to hold and order."""

import math

import numpy as np
import pandas as pd

from bayescbm import decide
from bayescbm.site.advice import Law, Part
from bayescbm.site.budget import SCENARIOS, Jobs
from bayescbm.site.history import YEAR, as_dates

COLUMNS = ["date", "asset", "component", "position", "action", "age", "risk", "order_by", "note"]
_USUAL = 1 / 3  # the share of planned jobs from which current practice puts dates on the list


def lead_time(part: Part) -> float:
    """Give the days that a component's spare takes to come."""
    return part.history.settings.lead_time or part.site.lead_time


def is_planned_now(part: Part) -> bool:
    """Tell whether the site replaces a good share of a component's units before they fail."""
    return part.practice is not None and (~part.history.jobs["failed"]).mean() >= _USUAL


def work_list(part: Part) -> pd.DataFrame:
    """Give the next job in each position that is in service.

    The `risk` is the chance of a failure before that job, or within the year if that is sooner.
    """
    slots, today = part.history.slots, part.history.assets.today
    (age, known), pace = part.history.ages(today), slots["pace"].to_numpy()
    work = slots.assign(component=part.name, age=age, wait=np.inf, risk=np.nan, action="")
    work["note"] = np.where(known, "", "Not replaced in the log, so it is at least this old.")
    if part.is_renewed:
        as_now = Law(*(x[:, None] for x in part.as_now)).ends(np.zeros(1), math.log(2))
        usual = np.median(as_now) if is_planned_now(part) else np.inf
        wait = (np.where(np.isnan(part.limits), usual, part.limits) - age).clip(0) / pace
        wait[list(part.shared)] = list(part.shared.values())
        met = part.failures.hazard(age + wait.clip(max=YEAR) * pace) - part.failures.hazard(age)
        action = np.where(np.isnan(part.limits), "replace, as now", "replace")
        work = work.assign(wait=wait, risk=1 - np.exp(-met).mean(axis=0) if part.fit else np.nan)
        work["action"] = np.where(np.isinf(wait), "run to failure", action)
        work.loc[age >= part.joins, "note"] += " Change it at any stop of the machine."
    if part.watched is not None and part.readings is not None:
        read = decide.next_action(
            part.watched, part.readings.drop(columns="slot"), part.costs(part.lost)
        )
        part.caveats += read.attrs["caveats"]
        at = read["unit"].map(part.readings.groupby("unit")["slot"].first()).to_numpy()
        work.loc[at, "wait"] = (read["at"].to_numpy() - age[at]).clip(0) / pace[at]
        for ours, theirs in (("action", "action"), ("risk", "risk"), ("note", "flag")):
            work.loc[at, ours] = read[theirs].to_numpy()
    day, work["risk"] = today + work["wait"], work["risk"].where(work["wait"] > 0)
    retires = np.isfinite(day) & (day >= work["ends"])
    work.loc[retires, "action"], day[retires] = "none: the asset leaves service first", np.inf
    order = (
        (day - lead_time(part)).clip(lower=today).where(work["action"].str.startswith("replace"))
    )
    work = work.assign(date=as_dates(day), order_by=as_dates(order), note=work["note"].str.strip())
    return work[(work["begins"] <= today) & (work["ends"] > today) & (work["action"] != "")][
        COLUMNS
    ]


def spares(part: Part, jobs: Jobs) -> dict[str, float]:
    """Give the year's use of a component under the plan, and the stock that covers its failures.

    That stock meets all failures in a lead time at the service level, at the worst time of year.
    Spares for planned jobs are ordered for their dates, and come on top.
    """
    lead = lead_time(part)
    edges = np.append(np.arange(YEAR // lead + 1) * lead, np.inf)
    failures = jobs.tally(edges, SCENARIOS, jobs.failed)[:, :-1]
    stock = np.quantile(failures, part.site.service_level, axis=0, method="inverted_cdf").max()
    year = np.bincount(jobs.scenario, minlength=SCENARIOS)
    lower, upper = np.quantile(year, [0.05, 0.95], method="inverted_cdf")
    return {
        "stock": int(stock),
        "lead_time": lead,
        "stock_value": stock * part.prices.planned,
        "expected": year.mean(),
        "lower": lower,
        "upper": upper,
        "failures": jobs.failed.sum() / SCENARIOS,
    }
