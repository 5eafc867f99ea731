"""The layout of a study file."""

import datetime as dt
import math
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from bayescbm.errors import DataError
from bayescbm.support.text import suggestion


class Settings(BaseModel):
    """A table of a study file, in which an unknown key is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Data(Settings):
    """The files. Each is a path, or a table of `file` and the reader's options."""

    lives: str | dict[str, Any] | None = None
    work_orders: str | dict[str, Any] | None = None
    repairs: str | dict[str, Any] | None = None
    readings: str | dict[str, Any] | None = None
    conditions: str | dict[str, Any] | None = None  # covariates, on dates of their own
    in_service: str | dict[str, Any] | None = None


class Sampling(Settings):
    """The arguments of `Model.fit`."""

    seed: int = Field(default=1, ge=0, strict=True)
    draws: int = Field(default=1000, ge=1, strict=True)
    chains: int = Field(default=4, ge=1, strict=True)


class Comparison(Settings):
    """The argument of `decide.compare_policies`."""

    every: float | None = Field(default=None, gt=0)


class Information(Settings):
    """The trial for `decide.value_of_information`."""

    units: int = Field(ge=1, strict=True)
    duration: float | None = Field(default=None, gt=0)

    @field_validator("duration")
    @classmethod
    def _endless_is_none(cls, duration: float | None) -> float | None:
        return None if duration == math.inf else duration  # which a saved fit's JSON can hold


class Calendar(Settings):
    """The arguments of `decide.with_dates`. The `register` is a file."""

    today: dt.date | None = None
    per_day: float | None = Field(default=None, gt=0)
    register_file: str | dict[str, Any] | None = Field(default=None, alias="register")


class Layout(Settings):
    """The whole file."""

    version: int = 1
    title: str | None = None
    description: str = ""
    time_unit: str | None = None
    data: Data = Data()
    labels: dict[str, str] = {}
    model: dict[str, Any] | None = None
    costs: dict[str, Any] | None = None
    decision: dict[str, Any] = {}
    comparison: Comparison | None = None
    information: Information | None = None
    calendar: Calendar | None = None
    sampling: Sampling = Sampling()


def validated[T: Settings](layout: type[T], values: object, file: str, table: str = "") -> T:
    """Check a table against its layout, and name each mistake by its key."""
    try:
        return layout.model_validate(values)
    except ValidationError as error:
        mistakes = {}
        for found in error.errors():
            # Pydantic adds the names of a union's members, which mean nothing to the reader.
            keys = [
                k for k in found["loc"] if k not in ("str", "int", "float") and "[" not in str(k)
            ]
            place = ".".join(map(str, [table, *keys] if table else keys))
            if found["type"] == "extra_forbidden":
                known = _layout_at(layout, keys[:-1]).model_fields
                mistakes[place] = f"unknown key {place!r}. {suggestion(keys[-1], known)}"
            elif found["type"] == "missing":
                mistakes[place] = f"the key {place!r} is missing."
            else:
                mistakes.setdefault(place, f"{place!r}: {found['msg']}, not {found['input']!r}.")
        raise DataError(f"{file}: {' Also, '.join(list(mistakes.values())[:5])}") from None


def _layout_at(layout: type[Settings], keys: list[Any]) -> type[Settings]:
    for key in keys:
        pending: list[Any] = [field.annotation] if (field := layout.model_fields.get(key)) else []
        while pending:
            kind = pending.pop()
            if isinstance(kind, type) and issubclass(kind, Settings):
                layout = kind
            pending += get_args(kind)
    return layout
