"""What a reader sees in place of the name of a parameter or a column."""

import re
from collections.abc import Mapping
from typing import Any

_WORDS = {
    "b_life": "B-life",
    "bend": "bend of the curve",
    "carry_over": "share that a repair or a service leaves",
    "central_scale": "scale at the failures' mean stress",
    "coefficients": "effect",
    "coupling": "link of drift to power",
    "critical": "critical size",
    "departure": "departure from the power law",
    "detection": "chance of detection",
    "exponent": "Paris exponent",
    "healthy_spread": "spread of healthy level",
    "initial": "initial defect",
    "noise": "noise of a reading",
    "noise_growth": "growth of noise with size",
    "onset": "age at onset",
    "persistence": "persistence of wander",
    "power": "power of the trend",
    "relevant_share": "share of readings that matter",
    "scatter_power": "link of a group's scatter to its speed",
    "sd": "standard deviation",
    "share": "share of units at risk",
    "speed": "speed of wear",
    "start": "level when new",
}
_NAME = re.compile(r"(?:([^\[]*): )?(\w+)(?:\[(.*)\])?", re.DOTALL)


def column_label(name: str, notes: Mapping[str, Any]) -> str:
    """Give the label that a fit's `notes` hold for a user's column, or else its own name."""
    return notes.get("study", {}).get("labels", {}).get(name, name)


def parameter_label(name: str, notes: Mapping[str, Any]) -> str:
    """Put a name such as ``Wiener: drift_spread`` or ``scale[north]`` in words.

    The model before the colon and the key in brackets may be a user's, and stay as they are.
    """
    if not (found := _NAME.fullmatch(name)):
        return name
    model, stem, key = found.groups()
    words = _words(stem)
    if key is not None:
        of_column = stem in ("coefficients", "association")
        words += f" of {column_label(key, notes)}" if of_column else f" ({key})"
    return f"{model}: {words}" if model else capitalised(words)


def in_words(name: str) -> str:
    """Name a parameter inside a sentence."""
    label = parameter_label(name, {})
    return f"the {label if label.startswith(('B-', 'Paris')) else label[:1].lower() + label[1:]}"


def capitalised(text: str) -> str:
    """Begin with a capital, and leave the rest alone."""
    return text[:1].upper() + text[1:]


def _words(name: str) -> str:
    first, _, rest = name.partition("_")
    if name in _WORDS:
        return _WORDS[name]
    if name.endswith("_spread"):
        return f"spread of {_words(name.removesuffix('_spread'))}"
    if "_on_" in name:
        return "link of {} to {}".format(*map(_words, name.split("_on_", 1)))
    if first in ("normal", "minor", "severe") and rest:
        return f"{_words(rest)} of the {first} stage"
    return name.replace("_", " ")
