"""The study file of a site: what was found in its log, to correct and run again."""

import datetime as dt
import json
from collections.abc import Mapping
from typing import Any

from pydantic import ConfigDict, Field

from bayescbm.study.schema import Settings

type Entry = str | dict[str, Any]


class _Table(Settings):
    model_config = ConfigDict(allow_inf_nan=False)


class ComponentSettings(_Table):
    """One `[[components]]` table."""

    name: str = Field(min_length=1)
    phrases: list[str] = Field(default_factory=list)
    positions: list[str] = Field(default_factory=list)
    least_cost: float = Field(default=0.0, ge=0)
    preventive: float | None = Field(default=None, gt=0)
    failure: float | None = Field(default=None, gt=0)
    lost_production: float | None = Field(default=None, ge=0)
    lead_time: float | None = Field(default=None, gt=0, le=365)
    readings: Entry | None = None
    measure: str | list[str] | None = None
    threshold: float | None = None
    inspection: float = Field(default=0.0, ge=0)
    model: dict[str, Any] | None = None


class SiteSettings(_Table):
    """The whole file."""

    title: str | None = None
    description: str = ""
    log: Entry
    exports: dict[str, Any] = Field(default_factory=dict)
    end: dt.date | None = None
    register_file: Entry | None = Field(default=None, alias="register")
    per_day: float | None = Field(default=None, gt=0)
    use_unit: str = "hours"
    lost_production: float | None = Field(default=None, ge=0)
    stop_cost: float | None = Field(default=None, ge=0)
    lead_time: float = Field(default=60.0, gt=0, le=365)
    service_level: float = Field(default=0.95, gt=0, lt=1)
    same_job: float = Field(default=7.0, ge=0)
    failure: list[str] = Field(default_factory=list)
    preventive: list[str] = Field(default_factory=list)
    ignore: list[str] = Field(default_factory=list)
    synonyms: dict[str, str] = Field(default_factory=dict)
    seed: int = Field(default=1, ge=0)
    components: list[ComponentSettings] = Field(default_factory=list)


_HELP = {
    "exports": "How `bayescbm update` reads a new export.",
    "end": "The last day of the log. The plan begins on the next.",
    "register": "A file of assets: type, in service, out of service, and hours a day or meters.",
    "per_day": "The hours that an asset runs in a day, where the register does not say.",
    "lost_production": "What a failure costs beyond its work order. A component may have its own.",
    "stop_cost": "What any stop of a machine costs, planned or not. Its parts then share stops.",
    "lead_time": "The days from ordering a spare to having it. A component may have its own.",
    "same_job": "Replacements in one position within so many days are one job.",
    "failure": "Order types, or words, that mark a failure.",
    "preventive": "Those that mark planned work. Any other replacement counts as a failure.",
    "ignore": "Those that mark an order that replaced nothing.",
    "synonyms": 'Your own abbreviations, such as { fd = "final drive" }.',
}
_EXAMPLES = {"register": "assets.csv", "per_day": 20, "lost_production": 20_000, "stop_cost": 5000}
_COMPONENTS = """
# An order belongs to the component whose phrase it holds, in any order of words. It is a
# replacement if it says so and costs at least `least_cost`, or has no cost. To join two components,
# put their phrases in one table. Delete every table to have the components found again."""


def as_toml(settings: SiteSettings, learnt: Mapping[str, Mapping[str, float]]) -> str:
    """Write the file. Costs that were `learnt` are comments, so that they go on being learnt."""
    lines = ["# Correct this file, and run it again: bayescbm site site.toml", ""]
    for key, value in settings.model_dump(by_alias=True, exclude={"components"}).items():
        lines += ["", f"# {_HELP[key]}"] if key in _HELP else []
        if value is not None:
            lines.append(f"{key} = {_value(value)}")
        elif key in _EXAMPLES:
            lines.append(f"# {key} = {_value(_EXAMPLES[key])}")
    lines.append(_COMPONENTS)
    for component in settings.components:
        stated = component.model_dump(exclude_defaults=True)
        stated = component.model_dump(include={"name", "phrases", "positions"}) | stated
        lines += ["", "[[components]]", *(f"{key} = {_value(x)}" for key, x in stated.items())]
        for key, cost in learnt.get(component.name, {}).items():
            lines += [f"# {key} = {cost:.0f}  # learnt from the log"] * (key not in stated)
    return "\n".join(lines) + "\n"


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_value(key)} = {_value(x)}' for key, x in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dt.date):
        return value.isoformat()
    whole = isinstance(value, float) and value.is_integer()
    return json.dumps(int(value) if whole else value, ensure_ascii=False)  # type: ignore[call-overload]
