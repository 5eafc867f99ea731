"""A site's files: the report, the planner's workbook, the results and the study to run again."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bayescbm.caveats import FAILED_CHECKS
from bayescbm.data.export import write_table, write_workbook
from bayescbm.errors import DataError
from bayescbm.site.plan import Site, SitePlan
from bayescbm.site.report import SiteReport
from bayescbm.site.settings import Entry, as_toml
from bayescbm.study.outcome import plain_values
from bayescbm.study.shipped_studies import CASE_PREFIX
from bayescbm.support import rounding
from bayescbm.support.files import replacing_together

STUDY, _KEPT = "site.toml", "orders_kept.csv"
_MOVED = 30  # days by which a job's date must move, for an update to count it


def result(report: SiteReport) -> dict[str, Any]:
    """Give the results as plain values."""
    plan = report.plan
    now, then = (
        x.total | {"months": _records(x.months.reset_index())} for x in (plan.now, plan.plan)
    )
    values = {
        "advice": report.action,
        "answers": report.answers(),
        "end": str(plan.site.settings.end),
        "time_unit": plan.assets.time_unit,
        "orders": len(plan.orders),
        "spend": plan.orders["cost"].sum(),
        "last_year": plan.last_year,
        "components": _records(report.components),
        "budget": now,
        "budget_under_plan": then,
        "work_list": _records(plan.work),
        "spares": _records(plan.spares.reset_index()),
        "reconciliation": _records(plan.past.years.reset_index()),
        "checks_passed": not plan.past.caveats,
        "caveats": list(plan.caveats),
        "caveat_kinds": [x.kind for x in plan.caveats],
        "reading_notes": report.notes,
    }
    return plain_values(values)  # type: ignore[return-value]


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    dates = {x: table[x].dt.strftime("%Y-%m-%d") for x in table.select_dtypes("datetime")}
    return json.loads(table.assign(**dates).to_json(orient="records"))


def earlier_result(folder: Path) -> dict[str, Any]:
    """Read the results of the run that an update begins from."""
    try:
        found = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        return {x: found[x] for x in ("components", "budget", "work_list", "spares")}
    except (OSError, ValueError, KeyError, TypeError):
        raise DataError(f"{folder} has no results of a site. Run its {STUDY} first.") from None


def changes(before: dict[str, Any], plan: SitePlan) -> str:
    """Say how a plan differs from an earlier result."""
    after = result(SiteReport(plan))
    old, new = (rounding.figure(x["budget"]["expected"]) for x in (before, after))
    said = [
        f"The budget stays at {new}." if old == new else f"The budget went from {old} to {new}."
    ]
    known = {x["name"]: x for x in before["components"]}
    pairs = [(x["name"], known[x["name"]], x) for x in after["components"] if x["name"] in known]
    more = [
        f"{name} ({count})"
        for name, x, y in pairs
        if (count := y["replacements"] - x["replacements"]) > 0
    ]
    said.append(f"New replacements: {', '.join(more) or 'none'}.")
    advice = [
        f'For {name}, the advice was "{x["advice"]}", and is now "{y["advice"]}".'
        for name, x, y in pairs
        if x["advice"] != y["advice"]
    ]
    said += advice or ["No component's advice changed."]
    first, second = (
        {
            (x["asset"], x["component"], x["position"]): x["date"]
            for x in y["work_list"]
            if x["date"]
        }
        for y in (before, after)
    )
    today = pd.Timestamp(after["end"])
    moved = sum(
        abs(pd.Timestamp(date) - max(pd.Timestamp(first[key]), today)).days > _MOVED
        for key, date in second.items()
        if key in first
    )
    said += [f"Jobs whose date moved by over {_MOVED} days: {moved}."] * bool(moved)
    held = {x["component"]: x["stock"] for x in before["spares"]}
    stock = [
        f"{x['component']} from {was:.0f} to {x['stock']:.0f}"
        for x in after["spares"]
        if (was := held.get(x["component"], 0)) != x["stock"]
    ]
    return " ".join(said + [f"Change the stock of {', '.join(stock)}."] * bool(stock))


def write(report: SiteReport, folder: Path) -> None:
    """Write all the files, or none."""
    from bayescbm.report.html import render  # Matplotlib is slow to import

    plan, site = report.plan, report.plan.site
    failed = [x for x in plan.caveats if x.kind in FAILED_CHECKS]
    others = [x for x in plan.caveats if x not in failed]
    about = site.settings.title or "Maintenance plan", site.settings.description
    page, account = render(*about, report, report.sections(), failed, others), plan.account()
    learnt = {
        x.name: {"preventive": x.prices.planned, "failure": x.prices.failure}
        for x in plan.parts
        if x.prices.planned > 0
    }
    study = as_toml(_moved(site, folder), learnt)
    with replacing_together(folder, (), key=STUDY) as scratch:
        earlier = folder / STUDY
        if earlier.is_file() and _settings(earlier.read_text("utf-8", "replace")) != _settings(
            study
        ):
            (scratch / "site.previous.toml").write_bytes(
                earlier.read_bytes()
            )  # it may be corrected
        (scratch / STUDY).write_text(study, encoding="utf-8")
        (scratch / "report.html").write_text(page, encoding="utf-8")
        (scratch / "result.json").write_text(json.dumps(result(report), indent=2), encoding="utf-8")
        write_table(_kept(site.log), scratch / _KEPT)
        write_table(account, scratch / "orders.csv")
        write_table(plan.work, scratch / "work_list.csv")
        write_workbook(dict(_sheets(report)), scratch / "plan.xlsx")


def _settings(study: str) -> str:
    """Leave out what every run writes anew."""
    return re.sub(r"(?m)^(#|end = ).*\n", "", study)


def _kept(log: pd.DataFrame) -> pd.DataFrame:
    """Give the orders that were done, as a log that reads back the same."""
    done = log[log["done"]]
    kept = done[["date", "asset", "type", "text"]].assign(
        breakdown=done["failed"].map({1: "yes", 0: "no"}), cost=done["cost"]
    )
    return kept.reset_index(drop=True)


def _moved(site: Site, folder: Path) -> Any:
    """Give the settings as they must read in another folder, which keeps a copy of the log."""

    def entry(given: Entry | None) -> Entry | None:
        if isinstance(given, dict):
            return given | {"file": entry(given["file"])}
        if given is None or given.startswith(CASE_PREFIX):
            return given
        try:
            return Path(
                os.path.relpath((site.folder / given).resolve(), folder.resolve())
            ).as_posix()
        except ValueError:  # it is on another drive
            return str((site.folder / given).resolve())

    own = site.settings
    reading = {x: y for x, y in own.log.items() if x != "file"} if isinstance(own.log, dict) else {}
    components = [x.model_copy(update={"readings": entry(x.readings)}) for x in own.components]
    moved = {"log": _KEPT, "exports": own.exports | reading, "components": components}
    return own.model_copy(update=moved | {"register_file": entry(own.register_file)})


def _sheets(report: SiteReport) -> Iterator[tuple[str, pd.DataFrame]]:
    plan = report.plan
    budget = plan.now.months.add_prefix("as now, ").join(plan.plan.months.add_prefix("plan, "))
    budget.loc["year"] = [*plan.now.total.values(), *plan.plan.total.values()]
    age = {"age": f"age in {plan.assets.time_unit}"}
    for name, table in {
        "Work list": plan.work.rename(columns=age),
        "Budget": budget.round().reset_index(),
        "Spares": plan.spares.reset_index(),
        "Components": report.components,
        "Past years": plan.past.years.reset_index(),
        "Replacements": plan.account()[lambda x: x["counted_as"].str.contains("replacement")],
    }.items():
        days = {x: table[x].dt.date for x in table.select_dtypes("datetime")}
        plain = (
            table.assign(**days)
            .round(dict.fromkeys(table.select_dtypes(float), 2))
            .reset_index(drop=True)
        )
        yield name, plain.rename(columns=lambda x: x.replace("_", " ").capitalize())
