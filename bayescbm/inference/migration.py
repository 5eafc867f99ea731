"""Bringing the header of a fit that an earlier release saved up to today's format."""

import re
from collections.abc import Collection
from typing import Any

from bayescbm.caveats import Caveat

# Formats 1 and 2 kept only the words of a caveat. These are the words of those releases, and
# stay as they are when today's change.
_PHRASES = {
    "odd_readings": ("Some readings are odd.",),
    "sampling": ("The sampler had ", "The chains disagree", "The effective sample size is only"),
    "threshold": ("failed while reading well short of",),
    "misfit": (
        "moves away from the threshold",
        "The chain of readings forecasts lives poorly",
        "The readings zigzag",
    ),
    "minor_model": (" was left out. ", "It does not suit the data"),
    "records": (
        "An earlier update had these very lives",
        "The new lives repeat every failure age",
        "fall at ages that the fit had already seen",
        "long after the records before it end",
        "The time before the first reading",
        "with `failed` 0 came before",
        "came at the same age as another",
    ),
    "prior": (
        "the prior, not the data,",
        "the prior alone drives this",
        "the prior drives that",
        "far into the tail of its prior",
        "Nothing sets the time scale",
        "The data is nearly separated",
        "Very long lives",
        "The posterior mean of the scale does not exist",
        "so the threshold is a guess",
        "plainly leave their healthy level",
        "Indirect readings cannot tell",
    ),
    "extrapolation": ("No unit has come near failure",),
    "assumption": (
        "These draws come from a changed graph",
        "In this model some units never fail",
        "The normal update allows a negative mean life",
        "With no readings",
        "The midpoint rule",
        "Where only the last inspection is known",
        "No minor defect was ever missed",
        "Drifts differ so much",
        "too few to score the models",
    ),
    "precision": ("the integrals over unseen onsets are rough", "Covariates of 0 lie so far"),
}
_REMEDY = re.compile(
    r"(?<=\.) (?=(?:Base|Check|Export|Firmer|Fit|Give|If|Look|Mark|Quote|Raise|See|State|Subtract"
    r"|Take|To be sure,|Try|Use) )"
)


def upgraded(header: dict[str, Any], version: int) -> dict[str, Any]:
    """Give a header of some version of the format as today's would have it."""
    if version < 2:
        header = {"date": None, "past": [], "findings": None} | header
    if version < 3:
        header = _with_kinds(header)
    return header


def _with_kinds(header: dict[str, Any]) -> dict[str, Any]:
    """Give the caveats and the failed checks their three parts."""
    members = header.get("members", {})
    checks = [x for fit in (header, *members.values()) for x in fit["findings"] or ()]
    failed = [text for _, passed, text in checks if not passed]
    new = {"caveats": [_parts(text, failed) for text in header["caveats"]]}
    findings = header["findings"] and [
        (check, passed, text if passed else _parts(text, failed))
        for check, passed, text in header["findings"]
    ]
    own = {"members": {name: _with_kinds(x) for name, x in members.items()}} if members else {}
    return header | new | {"findings": findings} | own


def _parts(text: str, failed: Collection[str]) -> dict[str, str]:
    known = (kind for kind, phrases in _PHRASES.items() if any(x in text for x in phrases))
    # An ensemble puts its member's name before the finding.
    kind = "misfit" if text.endswith(tuple(failed)) else next(known, "other")
    parts = [text] if kind in ("other", "odd_readings") else _REMEDY.split(text, maxsplit=1)
    return Caveat(kind, *parts).to_dict()
