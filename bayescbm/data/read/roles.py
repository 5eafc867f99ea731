"""The roles of columns. A name suggests a role, and the contents must not speak against it."""

import re
from collections.abc import Iterable

import pandas as pd

from bayescbm.data.read.measures import unit_key
from bayescbm.data.time_units import AGES, UNIT_OF
from bayescbm.support.text import plain_name


def _names(text: str) -> tuple[str, ...]:
    return tuple(plain_name(name) for name in text.split(","))


# For each of our columns, its other names. Our own name always wins.
SERIALS = _names("unit id, unit no, unit number, serial, serial number, serial no, sn, id, item id")
ASSETS = _names(
    "asset, asset id, asset no, asset number, asset name, equipment, equipment id, equipment no,"
    "assetnum, equipment number, machine, machine id, tag, functional location, func loc,"
    "asset func loc, functional loc, equipment tag, asset tag"
)
OTHER_NAMES: dict[str, tuple[str, ...]] = {
    "unit": SERIALS + ASSETS + _names("specimen, engine, system, vehicle, compartment"),
    "asset": ASSETS + _names("unit") + SERIALS,
    "time": _names(
        "age, life, lifetime, duration, runtime, running time, operating time, service time, ttf,"
        "time to failure, failure time, age at failure, time in service, mileage, distance,"
        "operating, running, run, service, in service, life time, t,"
        "event time, state end time, time to f or s, time failed, time to event, times"
    ),
    "failed": _names("failure, fail, is failed, has failed, is failure, event, broken, observed"),
    "censored": _names(
        "is censored, right censored, suspended, is suspended, suspension, survived, running,"
        "still running, in service"
    ),
    "status": _names(
        "state, f/s, f or s, censor, cens, censoring, event type, failure status, outcome, result,"
        "ending, reason, removal reason, type, category, state f or s, censor code, censoring code,"
        "censoring indicator, censoring type, censor type"
    ),
    "entry": _names(
        "entry age, entry time, age at entry, start age, left truncation, age at start,"
        "starting age, initial age, truncation, truncation time, left truncated, late entry"
    ),
    "count": _names(
        "qty, quantity, number of units, n units, n, number in state, number of events, counts,"
        "no of units, number in group, quantity in state"
    ),
    "lower": _names(
        "lower bound, last good, last seen working, lower limit, interval start, time left"
    ),
    "upper": _names(
        "upper bound, found failed, first seen failed, upper limit, interval end, time right"
    ),
    "last_inspection": _names("last inspected, previous inspection"),
    "outcome": (),
    "installed": _names(
        "install, install date, installed on, installation, installation date, date installed,"
        "fitted, date fitted, start, start date, in service date, commissioned,"
        "date in service, meter at install, install meter, meter on, meter start, start meter,"
        "odometer start, start odometer"
    ),
    "removed": _names(
        "removal, removal date, removed on, remove date, date removed, replaced, replaced on,"
        "replacement date, date replaced, end, end date, meter at removal, removal meter,"
        "meter off, meter end, end meter, odometer end, end odometer"
    ),
    "failed_on": _names("failure date, date failed, date of failure, failed date, fail date"),
    "shipped": _names(
        "quantity shipped, qty shipped, units shipped, shipments, sales, sold, sold quantity,"
        "units sold, quantity in service, production, produced, volume, quantity, qty"
    ),
    "order_status": _names("status, system status, wo status, order status, state, sys status"),
    "preventive": _names("is preventive, preventative, planned, is planned, pm, is pm, scheduled"),
    "breakdown": _names("is breakdown, failure, is failure, failed, unplanned, corrective"),
    "date": _names(
        "time, sample date, date sampled, sampled,"
        "timestamp, date time, reading date, inspection date, measured on, order date, start date,"
        "bsc start date, basic start date, completed, completion date, finish date, actual finish,"
        "actfinish, actstart, reportdate, bas start date, basic fin date, basic finish date,"
        "actual start, actual finish date, reported date, malfunction start, malfunct start"
    ),
    "type": _names("order type, wo type, work order type, work type, pm type, maintenance type"),
    "text": _names(
        "description, short text, original short text, wo text, order text, work description,"
        "job description, work done, wo description, order description"
    ),
    "cost": _names(
        "total cost, actual cost, total actual cost, total actual costs, act cost, actual costs,"
        "costs, total costs, total act costs, acttotalcost, wo cost, order cost, job cost, amount,"
        "spend, total"
    ),
    "in_service": _names(
        "in service date, date in service, in service from, commissioned, installed, install date,"
        "start up date, start, start date, from"
    ),
    "out_of_service": _names(
        "out of service date, date out of service, retired, decommissioned, disposed, removed, end,"
        "end date, until, to"
    ),
    "per_day": _names(
        "hours a day, hours per day, hrs per day, hours/day, h/day, daily hours, use per day,"
        "cycles a day, cycles per day, km a day, km per day, miles a day, miles per day"
    ),
    "meter": _names("meter reading, hour meter, meter hours, smu, odometer, hours, reading"),
    "asset_type": _names("type, class, asset class, equipment type, model, category, fleet"),
    "grade": _names("stage, finding, condition, colour, color, inspection result, result, status"),
    "part": _names("part number, part no, part id, item, item number, sku, material, spare"),
    "period": _names("month, week, quarter, year, day, date, time"),
    "mode": _names(
        "failure mode, cause, failure cause, cause of failure, failure type, type of failure,"
        "mode of failure, failure code, failure mechanism, root cause"
    ),
    "until": _names(
        "end of observation, observed until, observation end, end of records, end age, end time,"
        "censoring time, current age, age now, last observed, observed to, end of study"
    ),
    "parameter": _names(
        "measure, measurement, variable, test, analyte, element, signal, sensor, metric, property,"
        "characteristic, attribute, channel, parameter name, measurement type, tag"
    ),
    "value": _names("reading, result, measured value, measurement, level"),
    "uom": _names("unit, units, unit of measure, units of measure, eng units, engineering units"),
    "quality": _names("data quality, status, quality code"),
    "demand": _names("quantity, qty, usage, issues, issued, consumption, sales"),
}

_MULTIPLES = {
    1e3: r"thousands?(?: of)?|kilo(?=\s?(?:cycles?|hours?|miles))|x?\s?1[,.]?000s?(?: of)?"
    r"|k(?=\s?(?:cycles?|hours?|hrs?|h|miles)\b)",
    1e6: r"millions?(?: of)?|mega(?=\s?cycles?)|m(?=cycles?)",
}
_ONLY_WITH_A_UNIT = _names("operating, running, run, service, in service")
_MEASURED = {*AGES, "installed", "removed", "until"}
ELEMENTS = {
    *["fe", "cu", "pb", "cr", "al", "si", "na", "ni", "mo", "zn", "ca", "mg", "ag", "ti"]
}  # of an oil analysis
CLOCK = r"[0-2]?[0-9]:[0-5][0-9](?::[0-5][0-9](?:\.[0-9]+)?)?(?: ?[ap]m)?"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.](?:[0-9]{4}|[0-9]{1,2}\b)"
_DATE += rf"|[0-9].*{_MONTH}|{_MONTH}.*[0-9]"


def rank(role: str, header: str) -> int | None:
    """Tell how well a header names one of our columns: 0 is our own name, None not at all."""
    name, unit = split_unit(header) if role in _MEASURED else (_without_brackets(header), None)
    if role == "time" and not name:
        return 1 if unit and len(plain_name(header)) > 1 else None  # such as "hours"
    if role == "time" and name in _ONLY_WITH_A_UNIT and not unit:
        return None
    names = (plain_name(role), *OTHER_NAMES[role])
    return names.index(name) if name in names else None


def contradicted(role: str, header: str, cells: pd.Series, others: Iterable[str]) -> bool:
    """Tell whether a sample of a column's cells, as text, shows that it cannot have this role."""
    if not len(cells):
        return False
    if role in ("unit", "asset", "part"):
        is_tin = plain_name(header) == "sn" and not ELEMENTS.isdisjoint(map(plain_name, others))
        return are_units_of_measure(cells) or (is_tin and _mostly(cells, r"<? ?[0-9.,]{1,5}$"))
    if role == "time":
        return _mostly(cells, _DATE) or _mostly(cells, f"{CLOCK}$")
    if role == "date":
        return plain_name(header) == "time" and not (_mostly(cells, _DATE) or are_epochs(cells))
    if role in ("mode", "parameter"):
        return _mostly(cells, r"[-+]?[0-9]*[.,][0-9]+$")
    if role == "uom":
        return not are_units_of_measure(cells) and plain_name(header).startswith("unit")
    return role == "quality" and not _mostly(cells, "good|bad|uncertain|questionable")


def are_units_of_measure(cells: pd.Series) -> bool:
    """Tell cells such as "ppm" and "mm" from names, which a lone letter is as likely to be."""
    words = cells.unique()
    known = [x for x in words if unit_key(x)]
    return 2 * len(known) > len(words) and any(len(x) > 1 or not x.isalpha() for x in known)


def are_epochs(cells: pd.Series) -> bool:
    """Tell whether cells are seconds, or thousandths of them, from 1970 to this century."""
    return bool(cells.str.fullmatch(r"[12][0-9]{9}(?:[0-9]{3}|[.,][0-9]+)?").all())


def _mostly(cells: pd.Series, pattern: str) -> bool:
    return bool(cells.str.match(f"(?:{pattern})", case=False).mean() > 0.5)


def is_age(header: str) -> bool:
    """Tell whether a header names the age at the end of a life, or a bound on it."""
    return any(rank(role, header) is not None for role in ("time", "lower", "upper"))


def split_multiple(header: str) -> tuple[str, float]:
    """Take a word such as "thousands" or "kilo" out of a header, and give its factor."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header[:200]).casefold()
    for factor, pattern in _MULTIPLES.items():
        if (rest := re.sub(rf"\b(?:{pattern})", " ", spaced)) != spaced:
            return rest, factor
    return spaced, 1.0


def split_unit(header: str) -> tuple[str, str | None]:
    """Part a header such as "Runtime_days" or "Age (h)" into a plain name and a unit of time."""
    words = re.findall(r"[^\W_]+", header := split_multiple(header)[0])
    for at in (-1, 0):
        if words and words[at] in UNIT_OF:
            unit = UNIT_OF[words.pop(at)]
            return "".join(words[:-1] if words[-1:] == ["in"] else words), unit
    return _without_brackets(header), None


def count_known(cells: Iterable[object], roles: Iterable[str], mapped: Iterable[str]) -> int:
    """Count the different columns that a row of cells would name, were it the header."""
    short = [text for cell in cells if len(text := str(cell)) < 60 and not text.isdigit()]
    stated = {plain_name(name) for name in mapped} & {plain_name(cell) for cell in short}
    rest = [cell for cell in short if plain_name(cell) not in stated]
    named = {next((r for r in roles if rank(r, cell) is not None), None) for cell in rest}
    return len(stated) + len(named - {None})


def _without_brackets(header: str) -> str:
    return plain_name(re.sub(r"[(\[][^)\]]*[)\]]", "", header[:200]))
