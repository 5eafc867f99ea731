"""Caveats, which qualify advice. A note, by contrast, tells how a file was read."""

from collections.abc import Iterable
from typing import Self

# From the kind that can change the advice most, to the one that can change it least.
KINDS = {
    "threshold": "units did not fail at the stated threshold",
    "misfit": "the model fails a check against its data",
    "sampling": "the draws may not follow the posterior",
    "records": "some records may be missing, doubled or misread",
    "odd_readings": "some readings do not follow their unit's course",
    "prior": "the priors, and not the data, drive the result",
    "extrapolation": "the advice leans on levels, groups or conditions beyond the data",
    "unseen_ages": "the advice leans on ages far beyond the oldest seen",
    "survivors": "units in service tell something that the fit does not hold",
    "assumption": "the result rests on something that the data cannot confirm",
    "search": "a better option may lie outside those that were tried",
    "precision": "a simulation or an approximation leaves a figure rough",
    "minor_model": "a model that counts for little in an ensemble misfits, or was left out",
    "other": "plain text, from your own code or from a fit saved without kinds",
}
FAILED_CHECKS = ("threshold", "misfit", "sampling")  # the kinds that a report sets by the advice


class Caveat(str):
    """A reason to doubt a result. It is a `str`: the finding, and then the remedy.

    Parameters
    ----------
    kind : str
        What sort of doubt it is, such as "misfit" or "prior". See "Caveats" in the manual.
    finding : str
        What was found, in whole sentences.
    remedy : str
        What to do about it.
    """

    kind: str
    finding: str
    remedy: str
    _about: tuple[tuple[str, ...], "Caveat"] | None = None  # its subjects, and itself without them

    def __new__(cls, kind: str, finding: str, remedy: str = "") -> Self:
        """Join the parts."""
        if kind not in KINDS:
            raise ValueError(f"A caveat's kind is one of {', '.join(KINDS)}, not {kind!r}.")
        caveat = super().__new__(cls, f"{finding} {remedy}".strip())
        caveat.kind, caveat.finding, caveat.remedy = kind, finding, remedy
        return caveat

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str], dict[str, object]]:
        return type(self), (self.kind, self.finding, self.remedy), vars(self)

    def about(self, subject: str, *others: str) -> "Caveat":
        """Give the same caveat with its subject, such as a part or a member, named in front."""
        subjects = (subject, *others)
        named = Caveat(self.kind, f"{', '.join(subjects)}: {self.finding}", self.remedy)
        named._about = subjects, self
        return named

    def to_dict(self) -> dict[str, str]:
        """Give the three parts, as ``Caveat(**parts)`` takes them."""
        return {"kind": self.kind, "finding": self.finding, "remedy": self.remedy}


def as_caveat(text: str) -> Caveat:
    """Take plain text, as a user's own model or policy may give it, for a caveat."""
    return text if isinstance(text, Caveat) else Caveat("other", text)


def gathered(*groups: Iterable[str]) -> tuple[Caveat, ...]:
    """Join groups of caveats: each once, and first those that can change the advice most.

    One that is said of several subjects names them all, unless it is also said of the whole.
    """
    order = list(KINDS)
    subjects: dict[Caveat, list[str]] = {}
    of_the_whole = set()
    for caveat in (as_caveat(text) for group in groups for text in group):
        own, plain = caveat._about or ((), caveat)
        subjects.setdefault(plain, []).extend(own)
        of_the_whole |= set() if own else {plain}
    distinct = dict.fromkeys(
        plain if plain in of_the_whole else plain.about(*dict.fromkeys(named))
        for plain, named in subjects.items()
    )
    return tuple(sorted(distinct, key=lambda caveat: order.index(caveat.kind)))
