"""Reading lives from a log of replacement work orders."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayescbm.data.lives import check_lives, life_names
from bayescbm.data.merging.logs import Log, note_logs, seconds
from bayescbm.data.quiet import or_quiet
from bayescbm.data.read.assets import claim_assets, prefer_the_asset
from bayescbm.data.read.dates import (
    Date,
    Dates,
    after,
    close_of,
    dates_by_asset,
    elapsed,
    read_dates,
    refuse_a_late_log,
)
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.sheet import Input, Sheet
from bayescbm.data.read.status import CANCELLED, FAILED, NOT_FAILED, TRUTHS, Words, words
from bayescbm.data.readings import asset_keys
from bayescbm.data.repairs import ONE_ASSET
from bayescbm.errors import DataError, NoRecords
from bayescbm.support import checks
from bayescbm.support.text import counted, listed, number, plain_name

_ROLES = ("date", "asset", "type", "text", "order_status", "preventive", "breakdown")
# Maximo's statuses, SAP's, and plain words. SAP lists several at once, and the earlier line wins.
_UNDER_WAY = "inprg progress pcnf"
_PROGRESS = (
    (False, f"can cancel ncmp not {' '.join(CANCELLED - {'deleted'})}"),
    (True, "cnf pcnf"),
    # SAP also flags finished orders for deletion, to archive them. Those have been confirmed.
    (False, "dlfl dlt deleted"),
    (True, f"close closed comp complete completed done finished teco clsd histedit {_UNDER_WAY}"),
    (  # beside another of SAP's, CANC says only that capacity was not checked
        False,
        "wappr appr wsch wmatl wpcond crtd rel canc planned scheduled open new draft released"
        " created approved waiting pending hold requested",
    ),
)
_IF_QUIET = "To update a fit after a spell without any, state may_be_quiet=True."
_PLANNED = ("PM02", "planned", "scheduled", "preventive", "preventative", "on hours")
_SAP_TYPES = {"pm01": "failure", "pm02": "preventive"}


@or_quiet
def read_work_orders(
    path: Input,
    *,
    end: Dates = None,
    contains: Words = None,
    also: Words = None,
    without: Words = None,
    least_cost: float | None = None,
    failure: Words = None,
    preventive: Words = None,
    ignore: Words = None,
    all_failed: bool = False,
    installed: Dates = None,
    start: Dates = None,
    same_job: float = 0.0,
    may_be_quiet: bool = False,
    columns: Mapping[str, str] | None = None,
    as_of: Date | None = None,
    unused: Words = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Turn a log of one component's replacements into lives.

    A life runs from one order on an asset to the next. Each asset's last life is still running.

    Parameters
    ----------
    path : str, path or DataFrame
        The log, with a `date`, an `asset` unless there is only one, and an order `type` or `text`.
        Orders whose status says cancelled, or only planned, are left out.
    end : date, dict of dates by asset, or "last"
        The end of observation, which includes its day.
        "last" is each asset's last order of any kind in the file.
    contains : str or list of str, optional
        Use only the orders whose text holds one of these, in any letter case.
    also, without : str or list of str, optional
        Whole words that must all be in the text too, and words of which none may be.
    least_cost : float, optional
        Use only the orders whose `cost` is at least this, to tell replacements from small jobs.
    failure, preventive, ignore : str or list of str, optional
        The order types, or whole words in the text, that mark a failure, a planned replacement,
        and an order that replaced nothing. Where both match, the type counts before the text.
    all_failed : bool
        State that every order not marked as preventive or ignored is a failure.
    installed : date, or dict of dates by asset, optional
        When the first life began. Without it that life has no known age, and is left out.
    start : date, or dict of dates by asset, optional
        The log's first day, if that is later than `installed`. The first lives then enter late.
    same_job : float
        An order within this many days of a job's first order is part of that job.
    may_be_quiet : bool
        Accept a log with no order for this component. `Fit.update` then ages the running units.
    columns : dict, optional
        From `date`, `asset`, `type` and `text` to the file's headers. Any other name keeps a
        further column, such as ``{"site": "Plant"}``.
    as_of, unused, time_unit, sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    DataFrame
        `unit`, `time`, `failed`, `asset`, `installed` and `removed`. ``attrs["notes"]`` accounts
        for every row of the file.

    Notes
    -----
    A column `preventive` or `breakdown` of yes and no marks the kind of work. Failing that and any
    stated words, PM01 is a failure and PM02 is preventive. Asset names that differ only in case or
    spaces are one asset. An order's status decides whether it counts:

    - Maximo's COMP, CLOSE and HISTEDIT, and SAP's CNF, TECO and CLSD, are done, and count.
    - INPRG and PCNF count, with a note. The work has begun, and Maximo no longer lets it be
      cancelled (IBM, "Work order statuses").
    - CAN, WAPPR, APPR, WSCH, WMATL, WPCOND, CRTD, REL and NCMP do not, and nor does "cancelled"
      under any header.
    - DLFL and DLT count only with CNF or PCNF, since SAP also sets them on finished orders to
      archive them (SAP, "Checks (PM-WOC-MO)").
    - CANC is passed over beside SAP's other statuses, where it means "capacity availability not
      checked".
    """
    checks.non_negative("same_job", same_job)
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    known = _ROLES if least_cost is None else (*_ROLES, "cost")
    cells = Sheet(path, known, columns, layout, words(unused))
    cells.require("date", "the date of each order")
    _claim_kind(cells)
    done, dates = _were_done(cells, ignore), read_dates(cells, "date")[0]
    if as_of is not None:
        later = done & after(dates, as_of).to_numpy()
        cells.notes.append(f"{counted(later.sum(), 'order')} after {as_of}: left out.")
        done &= ~later
    orders = pd.DataFrame({"asset": _assets(cells), "date": dates})
    for name in [x for x in cells.headers if x not in known]:
        orders[name] = cells.measured(name)
    wanted = done & _narrowed(cells, words(also), words(without), least_cost)
    orders["failed"] = _classify(cells, contains, failure, preventive, ignore, all_failed, wanted)
    used = orders["failed"].notna()
    for name in ("asset", "date"):
        cells.refuse(used & orders[name].isna(), name, f"the {name} is missing", "Fill it in.")
    orders["date"] = dates.where(done)
    ends, cut = (
        _ends(cells, orders, as_of if end is None else end),
        dates_by_asset(as_of, dates, "as_of"),
    )
    ends = ends.mask(cut < ends, cut)
    orders["first"] = dates_by_asset(installed, orders["asset"], "installed")
    remedy = "Correct one of the two, or use as_of= (--as-of) to ask what was known on a day."
    cells.refuse(used & (dates > close_of(ends)), "date", "after the stated end", remedy)
    problem = "before the stated installation"
    cells.refuse(used & (dates < orders["first"]), "date", problem, "Correct one of the two.")
    orders["entered"] = dates_by_asset(start, orders["asset"], "start")
    cells.refuse(
        used & (dates < orders["entered"]),
        "date",
        "before the stated start",
        "Correct one of the two.",
    )
    orders["end"] = ends
    if (used & (dates > ends)).any():  # on the last day
        latest = dates.where(used).groupby(orders["asset"]).transform("max")
        orders["end"] = ends.mask(latest > ends, latest)
    orders = orders[~(orders["first"] > orders["end"])].dropna(subset="asset")
    orders = orders.sort_values(["asset", "date"], kind="stable")
    jobs = _jobs(cells, orders.dropna(subset="failed"), same_job)
    if start is None and installed is not None:
        refuse_a_late_log(cells, jobs, orders.drop_duplicates("asset")["first"], dates.min())
    lives = _lives(cells, orders, jobs)
    time_unit = time_unit or "days"
    lives.insert(0, "time", elapsed(lives["installed"], lives["removed"], time_unit))
    lives.insert(0, "unit", life_names(lives["asset"], lives["installed"]))
    lives["removed"] = lives["removed"].mask(lives.pop("running"))
    entry = elapsed(lives["installed"], lives.pop("entered"), time_unit).fillna(0.0).clip(lower=0.0)
    if entry.any():
        lives = lives.assign(entry=entry)[entry <= lives["time"]]
        cells.notes.append(
            f"{counted((entry > 0).sum(), 'life', 'lives')} began before the log, and each is "
            "taken to be the first since installation. For repairs that is right. If parts may "
            "have been replaced before the log began, leave installed= out."
        )
    lives = check_lives(cells.finish(lives, time_unit))
    note_logs(lives, [_covered(orders, jobs, end, same_job)])
    return lives


def read_orders(
    path: Input,
    *,
    failure: Words = None,
    preventive: Words = None,
    ignore: Words = None,
    columns: Mapping[str, str] | None = None,
    unused: Words = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a whole log: each order's `row`, `date`, `asset`, `type`, `text` and `cost`.

    `done` says whether it was carried out. `failed` is 1 unless something marks it as planned, and
    is missing if it is to be ignored. The arguments are as for `read_work_orders`.
    """
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    cells = Sheet(path, (*_ROLES, "cost"), columns, layout, words(unused))
    cells.require("date", "the date of each order")
    _claim_kind(cells)
    cells.require("text", "what each order was for")
    cells.require("cost", "the cost of each order")
    done, dates = _were_done(cells, ignore), read_dates(cells, "date")[0].dt.normalize()
    planned = words(preventive) or [x for x in _PLANNED if x not in words(failure)]
    orders = pd.DataFrame(
        {"row": dates.index, "date": dates, "asset": _assets(cells).astype("str")}
    )
    orders["type"] = cells.text("type").fillna("") if "type" in cells.headers else ""
    orders = orders.assign(text=cells.text("text").fillna(""), cost=cells.money("cost"), done=done)
    orders["failed"] = _classify(cells, None, failure, planned, ignore, True, done)
    cells.notes.pop()  # most of those "failures" are small jobs
    cells.refuse(done & dates.isna(), "date", "the date is missing", "Fill it in.")
    return cells.finish(orders)


def _narrowed(
    cells: Sheet, also: list[str], without: list[str], least_cost: float | None
) -> np.ndarray:
    """Tell which orders have all of some words and none of others, and cost enough."""
    tests: dict[str, np.ndarray] = {}
    if also or without:
        cells.require("text", "the text to search")
        text = cells.text("text").fillna("")
        tests |= {f"lack {word!r}": _mentions(text, [word]) for word in also}
        tests |= {f"mention {listed(without)}": ~_mentions(text, without)} if without else {}
    if least_cost is not None:
        cells.require("cost", "the cost of each order")
        enough = cells.money("cost").fillna(0) >= checks.non_negative("least_cost", least_cost)
        tests[f"cost under {number(least_cost)}, or have no cost"] = enough.to_numpy()
    cells.notes += [f"Not used: {(~x).sum():,} of the orders {why}." for why, x in tests.items()]
    return np.all([np.ones(len(cells.cells), dtype=bool), *tests.values()], axis=0)


def _covered(orders: pd.DataFrame, jobs: pd.DataFrame, end: object, same_job: float) -> Log:
    """Say what the log covers, so that an update can join it to an earlier one."""
    first = jobs.drop_duplicates("asset")
    moments = zip(seconds(first["date"]).tolist(), first["failed"].astype(int), strict=True)
    for_all = not isinstance(end, Mapping) and str(end).strip().casefold() != "last"
    return Log(
        float(np.nanmin(seconds(orders["date"]))),
        float(seconds(orders["end"]).min()) if for_all else None,
        float(same_job),
        dict(zip(asset_keys(first["asset"]), moments, strict=True)),
    )


def _ends(cells: Sheet, orders: pd.DataFrame, end: Dates) -> pd.Series:
    if end is None:
        raise DataError(
            f"{cells.file}: each asset's last life is still running, and its age depends on when "
            'the log ends. State end="2024-12-31" (--end), or end="last" for each asset\'s last '
            f"order. The last order in the file is of {orders['date'].max():%Y-%m-%d}."
        )
    if isinstance(end, str) and end.strip().casefold() == "last":
        cells.notes.append("Each asset was observed until its last order of any kind.")
        return orders.groupby("asset")["date"].transform("max")
    ends = dates_by_asset(end, orders["asset"], "end")
    problem = "the asset has no end of observation"
    cells.refuse(ends.isna() & orders["failed"].notna(), "asset", problem, "Add it to `end`.")
    return ends


def _jobs(cells: Sheet, orders: pd.DataFrame, same_job: float) -> pd.DataFrame:
    """Keep the first order of each job, as a failure if any of the job's orders is one."""
    days = seconds(orders["date"]) / 86_400
    new_asset = (orders["asset"] != orders["asset"].shift()).to_numpy()
    same_day = np.diff(np.floor(days), prepend=-np.inf) == 0
    opens = new_asset | ((np.diff(days, prepend=-np.inf) > same_job) & ~same_day)
    opened = 0.0
    for row in np.flatnonzero(~opens) if same_job else ():  # close orders may outlast one job
        opened = days[row - 1] if opens[row - 1] else opened
        opens[row] = days[row] - opened > same_job and not same_day[row]
    if merged := int((~opens).sum()):
        within = f"within {same_job:g} days of" if same_job else "on the same date as"
        cells.notes.append(f"{counted(merged, 'order')} {within} another: counted as one job.")
    return orders.assign(failed=orders["failed"].groupby(opens.cumsum()).transform("max"))[opens]


def _lives(cells: Sheet, orders: pd.DataFrame, jobs: pd.DataFrame) -> pd.DataFrame:
    jobs = jobs.assign(running=False)
    last = orders.dropna(subset="end").drop_duplicates("asset", keep="last")
    running = last.assign(date=last["end"], failed=0.0, running=True)
    lives = pd.concat([jobs, running]).sort_values(["asset", "date", "running"], kind="stable")
    began = lives.groupby("asset")["date"].shift().fillna(lives["first"])
    # An order on the day of installation is the installation.
    known = began.notna() & (
        (lives["date"] > began) | (lives["running"] & (lives["date"] == began))
    )
    if unknown := int(began.isna().sum()):
        cells.lacks_first_lives = True
        cells.notes.append(
            f"The first life of {counted(unknown, 'asset')} began before the log, at an unknown "
            "date, and was left out. To use it, state installed= (--installed)."
        )
    if not known.any() and not len(jobs):
        remedy = f"State installed=, if no unit has been replaced yet. {_IF_QUIET}"
        raise NoRecords.of(cells.file, "No order replaced a unit.", remedy, filtered=True)
    if not known.any():
        raise DataError(f"{cells.file} gives no life with a known start. State installed=.")
    lives = lives.assign(installed=began).rename(columns={"date": "removed"})[known.to_numpy()]
    first = ["failed", "asset", "installed", "removed"]
    return lives[first + [name for name in lives if name not in (*first, "end", "first")]]


def _assets(sheet: Sheet) -> pd.Series:
    """Give each order's asset. A log that names none is of one asset."""
    prefer_the_asset(sheet, "asset")
    if claim_assets(sheet, "asset"):
        return sheet.assets("asset")
    sheet.notes.append("No column names an asset, so the log was read as that of one asset.")
    return pd.Series(ONE_ASSET, sheet.cells.index, dtype="str")


def _were_done(sheet: Sheet, ignore: Words) -> np.ndarray:
    """Tell which orders were carried out, and not cancelled or only planned."""
    for header in [] if sheet.claim("order_status", ask=False) else sheet.unclaimed:
        if sheet[header].dtype.kind == "O" and sheet.words(header) & CANCELLED:
            sheet.headers.setdefault("order_status", header)
    if "order_status" not in sheet.headers:
        return np.ones(len(sheet.cells), dtype=bool)
    codes, states = pd.factorize(sheet.text("order_status"))
    ignored = set(map(plain_name, words(ignore)))

    def progress(state: str) -> bool | None:
        tokens = set(re.findall(r"[^\W_]+", state.casefold()))
        found = (carried_out for carried_out, marks in _PROGRESS if tokens & set(marks.split()))
        return False if plain_name(state) in ignored else next(found, None)

    verdicts = [progress(state) for state in states]
    unknown = [x for x, verdict in zip(states, verdicts, strict=True) if verdict is None]
    if len(unknown) > 1 or (unknown and True in verdicts):
        raise DataError(
            f"{sheet.file}: in the column {sheet['order_status'].name!r}, it is not known whether "
            f"{listed(unknown)} mean that the work was done. List those that do not in ignore= "
            f'(--ignore-word), or state unused=["{sheet["order_status"].name}"] (--unused).'
        )
    kept = np.array([*(verdict is not False for verdict in verdicts), True])[codes]
    if not kept.all():
        left = listed(x for x, verdict in zip(states, verdicts, strict=True) if verdict is False)
        sheet.notes.append(f"{counted((~kept).sum(), 'order')} not carried out ({left}): left out.")
    begun = pd.Series(states).str.contains(rf"\b(?:{_UNDER_WAY.replace(' ', '|')})\b", case=False)
    if count := int((kept & np.append(begun, False)[codes]).sum()):
        sheet.notes.append(
            f"{counted(count, 'order')} still in progress: counted, since the work has begun. To "
            "leave such orders out, list their status in ignore= (--ignore-word)."
        )
    return kept


def _claim_kind(sheet: Sheet) -> None:
    """Find the columns that say what kind of work an order is."""
    if not sheet.claim("type"):
        for header in sheet.candidates("status"):
            if (found := sheet.words(header)) <= (
                FAILED | NOT_FAILED
            ).keys() and found & FAILED.keys():
                sheet.headers.setdefault("type", header)
    sheet.claim("text")
    for role in ("preventive", "breakdown"):
        for header in sheet.candidates(role):
            if sheet.words(header) <= {*TRUTHS, "x", "f"}:
                sheet.headers.setdefault(role, header)


def _flags(sheet: Sheet) -> pd.Series:
    """Give 1 where a column of yes and no marks a failure, and 0 where it marks planned work."""
    said = pd.Series(np.nan, sheet.cells.index)
    for role in sorted(sheet.headers.keys() & {"preventive", "breakdown"}):
        flag = sheet.text(role).str.casefold().map(TRUTHS | {"x": 1, "f": 0}).astype(float)
        flag = flag.fillna(0) if "x" in sheet.words(role) else flag  # SAP ticks a box so
        said = said.fillna(flag if role == "breakdown" else 1 - flag)
    return said


def _classify(
    cells: Sheet,
    contains: Words,
    failure: Words,
    preventive: Words,
    ignore: Words,
    rest_failed: bool,
    carried_out: np.ndarray,
) -> pd.Series:
    """Give 1 for a failure, 0 for a planned replacement, and NaN for an order that is neither."""
    blank = pd.Series("", cells.cells.index, dtype="str")
    kind, text = (cells.text(x).fillna("") if cells.claim(x) else blank for x in ("type", "text"))
    wanted = pd.Series(carried_out, blank.index)
    if filters := words(contains):
        cells.require("text", "the text to search")
        wanted &= text.str.contains("|".join(map(_phrase, filters)), case=False)
        if not wanted.any():
            finding = f"No order's text holds {listed(filters)}."
            raise NoRecords.of(cells.file, finding, f"Try fewer words. {_IF_QUIET}", filtered=True)
        cells.notes.append(
            f"{wanted.sum():,} of {counted(len(text), 'order')} mention {listed(filters)}. "
            "The others were not used."
        )
    stated = {"failure": words(failure), "preventive": words(preventive), "ignore": words(ignore)}
    codes, kinds = pd.factorize(kind)
    keys = np.array([plain_name(name) or name for name in kinds], dtype=object)
    by_type = {k: np.isin(keys, [plain_name(w) or w for w in x])[codes] for k, x in stated.items()}
    by_text = {k: _mentions(text, x) for k, x in stated.items()}
    skipped = wanted & (by_type["ignore"] | by_text["ignore"])
    typed = by_type["failure"] | by_type["preventive"]
    failed, planned = (np.where(typed, by_type[k], by_text[k]) for k in ("failure", "preventive"))
    flags = _flags(cells).where(~failed & ~planned).to_numpy()
    failed, planned = failed | (flags == 1), planned | (flags == 0)
    unsaid = ~failed & ~planned
    sap = unsaid & np.isin(keys, list(_SAP_TYPES))[codes]
    if sap.any() and not (stated["failure"] or stated["preventive"] or rest_failed):
        meaning = np.array([_SAP_TYPES.get(key, "") for key in keys])[codes]
        failed, planned = (
            failed | (sap & (meaning == "failure")),
            planned | (sap & (meaning == "preventive")),
        )
        unsaid &= ~sap
        cells.notes.append("As in standard SAP, PM01 is a failure and PM02 is preventive.")
    planned |= unsaid & np.isin(keys, list(NOT_FAILED))[codes]
    failed |= unsaid & ~planned & (np.isin(keys, list(FAILED))[codes] | rest_failed)
    wanted &= ~skipped
    column = next(name for name in ("type", "text", "date") if name in cells.headers)
    problem = "the order is marked both as a failure and as preventive"
    cells.refuse(wanted & failed & planned, column, problem, "Choose words that do not overlap.")
    unknown = wanted & ~failed & ~planned
    types = f"The types in doubt are {listed(kind[unknown].unique())}. " if column == "type" else ""
    cells.refuse(
        unknown,
        column,
        "the order is not marked as a failure or as preventive",
        f"{types}State failure=, preventive= and ignore= (--failure-word, --preventive-word, "
        "--ignore-word), or all_failed=True (--all-failed).",
    )
    cells.notes.append(
        f"Of the orders, {(wanted & failed).sum():,} count as failures, "
        f"{(wanted & planned).sum():,} as preventive, and {skipped.sum():,} are ignored as stated."
    )
    return pd.Series(failed, blank.index, dtype=float).where(wanted)


def _phrase(text: str) -> str:
    return r"\s+".join(map(re.escape, text.split()))


def _mentions(text: pd.Series, phrases: list[str]) -> np.ndarray:
    if not phrases:
        return np.zeros(len(text), dtype=bool)
    pattern = rf"(?:^|\W)(?:{'|'.join(map(_phrase, phrases))})(?:\W|$)"
    return text.str.contains(pattern, case=False).to_numpy()
