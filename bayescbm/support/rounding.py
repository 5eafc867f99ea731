"""Figures written to no more digits than their uncertainty supports."""

import math

from bayescbm.support.text import number

_STEPS = 5  # an interval spans at least so many of the last digit that is shown
_MOST_DIGITS = 7


def rounded(value: float, width: float = 0.0) -> float:
    """Round a figure whose interval is `width` wide. One with no interval keeps three digits.

    Two digits always stay, so that the short end of a skewed interval does not become 0.
    """
    return round(float(value), _places(value, width)) if value and math.isfinite(value) else value


def figure(value: float, width: float = 0.0) -> str:
    """Write a figure as `rounded` gives it."""
    return exact(rounded(value, width))


def rough(value: float) -> str:
    """Write two digits of a figure whose error is large, or not known."""
    return figure(value, math.inf)


def exact(value: float) -> str:
    """Write a figure that was stated, or is rounded already."""
    return number(value, _MOST_DIGITS)


def recorded(value: float) -> str:
    """Write an age from the records, which may have been worked out from dates."""
    return number(value, 4)


def availability(share: float, width: float = 0.0) -> str:
    """Write a share near 1 in percent. It is the shortfall that is rounded, so none is hidden."""
    short = 100 * (1 - share)
    return exact(100 - (round(short, _places(short, 100 * width, 1)) if short > 0 else short))


def about(value: float, time_unit: str | None, width: float = 0.0) -> str:
    """Write a rounded age or duration, with its unit where that is known."""
    return timed(figure(value, width), time_unit)


def wait(value: float, time_unit: str | None) -> str:
    """Write the time until a job, in whole units once there are several."""
    return lasting(rough(round(value) if 5 <= value < 10 else value), time_unit)


def lasting(text: str, time_unit: str | None) -> str:
    """Write a duration, which unlike an age needs a unit even where none is known."""
    return timed(text, time_unit or "units of time")


def timed(text: str, time_unit: str | None) -> str:
    """Add the unit of time to figures that are written already."""
    if not time_unit:
        return text
    return text.replace(" or more", "") + f" {time_unit}" + " or more" * (" or more" in text)


def near_best(ends: tuple[float, float], time_unit: str | None) -> str:
    """Write the range of ages or intervals that do nearly as well as the best."""
    return "none" if math.isinf(ends[0]) else timed(between(*ends), time_unit)


def between(lower: float, upper: float, unit: str = "") -> str:
    """Write an interval. The `unit`, such as "%", follows each end."""
    if math.isinf(upper) and math.isfinite(lower):
        return f"{rough(lower)}{unit} or more"
    if lower == upper:
        return f"{figure(lower)}{unit}"
    return " to ".join(f"{_in(x, lower, upper)}{unit}" for x in (lower, upper))


def estimate(value: float, lower: float, upper: float, unit: str = "") -> str:
    """Write a figure with its interval in brackets, if it has one."""
    if lower == math.inf:
        return "never"
    if not upper - lower > 1e-9 * min(abs(lower), abs(upper)):
        return f"{figure(value)}{unit}"
    return f"{_in(value, lower, upper)}{unit} ({between(lower, upper, unit)})"


def outcome(objective: str, value: float, lower: float, upper: float) -> str:
    """Write a cost rate, or an availability in percent, with its interval."""
    if objective == "cost":
        return estimate(value, lower, upper)
    middle, low, high = (f"{availability(x, upper - lower)}%" for x in (value, lower, upper))
    return f"{middle} ({low} to {high})" if lower < upper else middle


def within(value: float, lower: float, upper: float, digits: int = 2) -> float:
    """Round a setting to `digits` or more, without leaving the range in which it may lie."""
    if not value or not math.isfinite(value):
        return value
    if not lower < upper:
        return rounded(value)
    slack, size = 1e-6 * abs(value), _size(value)
    for places in range(max(_places(value, upper - lower), digits - 1 - size), _MOST_DIGITS - size):
        near = round(float(value), places)
        for choice in (near, round(near + math.copysign(10.0**-places, value - near), places)):
            if lower - slack <= choice <= upper + slack:
                return choice
    return value


def _in(value: float, lower: float, upper: float) -> str:
    """Write a point of an interval. In one that reaches 0, a speck is shown as 0."""
    if value == math.inf:
        return "never"
    width = upper - lower
    speck = lower <= 0 <= upper and abs(value) < width / 200 < math.inf
    return figure(0.0 if speck else value, width)


def _places(value: float, width: float, least: int = 2) -> int:
    """Give the decimal places that an interval supports, for `least` digits or more."""
    size = _size(value)
    if not width > 1e-9 * abs(value):
        return 2 - size
    fewest = least - 1 - size
    supported = -_size(width / _STEPS) if math.isfinite(width) else fewest
    return min(max(supported, fewest), _MOST_DIGITS - 1 - size)


def _size(value: float) -> int:
    return math.floor(math.log10(abs(value)))
