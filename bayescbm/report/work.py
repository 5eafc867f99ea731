"""The work list as a planner reads it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.caveats import gathered
from bayescbm.report import tables
from bayescbm.report.sections import Section
from bayescbm.support import rounding
from bayescbm.support.text import counted, percent

_MOST_NAMED, _MOST_SHOWN = 6, 50
_SHARES = {
    "share_of_limit": "Risk as a share of the limit",
    "begun": "Chance that wear has begun",
    "minor": "Chance of a minor defect",
    "severe": "Chance of a severe defect",
}


def soonest_first(work: pd.DataFrame) -> pd.DataFrame:
    """Order a work list by the wait, and then by the life that is left."""
    order = np.lexsort((work["remaining_life"], work["at"] - work["age"]))
    return work.iloc[order].reset_index(drop=True)


def work_section(work: pd.DataFrame, time_unit: str | None) -> Section:
    """Show a work list, with its caveats."""
    jobs, repaired = work.to_dict("records"), work.attrs.get("repaired", False)
    columns = {
        "What to do": [_action(job, repaired).capitalize() for job in jobs],
        "When": [_when(job, time_unit) for job in jobs],
        tables.with_unit("Age now", time_unit): map(rounding.recorded, work["age"]),
        "Risk of failing first": [_risk(job, time_unit) for job in jobs],
        f"{'Next repair in' if repaired else 'Life left'}"
        f"{f', {time_unit}' if time_unit else ''} (90% interval)": tables.estimates(
            work, "remaining_life", "remaining_lower", "remaining_upper"
        ),
        **{label: map(_share, work[name]) for name, label in _SHARES.items() if name in work},
        **({"Signal behind the risk": map(driving_signal, jobs)} if "signal" in work else {}),
        "Note": work["flag"],
    }
    text = "What to do next with each unit in service, soonest first."
    text = f"{text} {work.attrs.get('dates', '')}".rstrip()
    caveats = gathered(work.attrs.get("caveats", []))
    if len(work) > _MOST_SHOWN:
        text += f" These are the first {_MOST_SHOWN} of {len(work):,}. All are in work_list.csv."
    table = tables.readable("Unit", work["unit"], columns).head(_MOST_SHOWN)
    if not len(work):
        return Section("Work list", ["No unit is in service."], export="work_list", exported=work)
    return Section("Work list", [text, *caveats], tables=[table], export="work_list", exported=work)


def dates_table(work: pd.DataFrame) -> pd.DataFrame:
    """List the first of the jobs that have a date."""
    jobs = work.dropna(subset="date").sort_values("date", kind="stable").head(_MOST_SHOWN)
    columns = {"What to do": jobs["action"].str.capitalize(), "Date": jobs["date"].dt.date}
    return tables.readable("Unit", jobs["unit"], columns)


def driving_signal(job: dict[Any, Any]) -> str:
    """Name the signal that has raised a unit's hazard most, and say by how much."""
    if not job.get("signal"):
        return ""
    factor = job["hazard_ratio"]
    return f"{job['signal']} ({'over 1,000' if factor > 1000 else rounding.rough(factor)} times)"


def due_now(work: pd.DataFrame, time_unit: str | None) -> str:
    """Name the jobs that are due now, and the next one after them."""
    wait, said = work["at"] - work["age"], []
    for action, jobs in work[wait <= 0].groupby("action", sort=False):
        names = [str(x) for x in jobs["unit"].iloc[:_MOST_NAMED]]
        more = f" and {len(jobs) - len(names):,} more" if len(jobs) > len(names) else ""
        said.append(
            f"{str(action).capitalize()} {counted(len(jobs), 'unit')}: {', '.join(names)}{more}."
        )
    said = said or ["No job is due yet."]
    later = work[(wait > 0) & (wait < math.inf)]
    for job in later.head(1).to_dict("records"):
        together = np.isclose(wait[later.index], job["at"] - job["age"])
        others = (together & (later["action"] == job["action"])).sum() - 1
        names = [_name(job["unit"]), *[f"{others:,} more"] * bool(others)]
        said.append(f"Next: {job['action']} {' and '.join(names)} {_when(job, time_unit)}.")
    return " ".join(said)


def _name(unit: object) -> str:
    return f"unit {unit}" if str(unit)[:1].isdigit() else str(unit)  # or it reads as a count


def _action(job: dict[Any, Any], repaired: bool) -> str:
    return "repair as needed" if repaired and math.isinf(job["at"]) else job["action"]


def _risk(job: dict[Any, Any], time_unit: str | None) -> str:
    risk = percent(max(job["risk"], 1e-4))
    if math.isinf(job["at"]):
        return f"{risk} in {rounding.lasting(rounding.exact(job['risk_within']), time_unit)}"
    return risk if job["at"] > job["age"] else ""


def _when(job: dict[Any, Any], time_unit: str | None) -> str:
    wait = _wait(job, time_unit)
    return wait if pd.isna(job.get("date")) else f"{wait} ({job['date']:%Y-%m-%d})"


def _wait(job: dict[Any, Any], time_unit: str | None) -> str:
    wait = job["at"] - job["age"]
    if math.isinf(wait):
        return ""
    if not pd.isna(shutdown := job.get("shutdown")):  # its date is known, and is not rounded
        return f"at shutdown {shutdown}, in {rounding.lasting(rounding.recorded(wait), time_unit)}"
    return f"in {rounding.wait(wait, time_unit)}" if wait > 0 else "now"


def _share(value: float) -> str:
    return f"{rounding.rough(value)} times" if value > 2 else percent(value)
