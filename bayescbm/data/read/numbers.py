"""Numbers as they are written: decimal points or commas, with or without thousands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING = (
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "*",
    ".",
    "-",
    "--",
    "\N{EN DASH}",
    "\N{EM DASH}",
)
_SPACES = (
    " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
)
_OTHER = {".": ",", ",": "."}
_EITHER = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_CURRENCY = (
    "(?:[A-Z]{0,2}[$€£¥₹]|R|kr|zł|Kč|"
    "USD|EUR|GBP|AUD|CAD|NZD|CHF|ZAR|SEK|NOK|DKK|PLN|CZK|INR|JPY|CNY|BRL|MXN|CLP)"
)


def _pattern(decimal: str) -> str:
    group = f"[{_OTHER[decimal]}{_SPACES}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    number = rf"[-+]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    return number.replace(r"\d", "[0-9]") + "|(?i:inf|infinity)"  # no other script's digits


@dataclass(frozen=True, eq=False)
class WrittenNumbers:
    """A column of text that should hold numbers. Blank cells are NaN."""

    text: pd.Series

    @cached_property
    def fits(self) -> dict[str, np.ndarray]:
        """Which cells are numbers under each decimal mark."""
        return {mark: self._signed.str.fullmatch(_pattern(mark)).to_numpy() for mark in _OTHER}

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the cells prove, by a majority if they disagree."""
        point, comma = self.fits["."], self.fits[","]
        lead = int((point & ~comma).sum()) - int((comma & ~point).sum())
        return None if not (point ^ comma).any() else "." if lead >= 0 else ","

    @cached_property
    def ambiguous(self) -> np.ndarray:
        """The cells, such as 1,234, that are a thousand times larger under one mark."""
        return self._signed.str.fullmatch(_EITHER).to_numpy()

    def likely_decimal(self, delimiter: str | None) -> str | None:
        """Give the mark that the column's form and the file's delimiter leave no real doubt of."""
        ambiguous = self.text[self.ambiguous]
        marks = set(ambiguous.str[-4].unique())
        if len(marks) > 1:
            return None
        mark, whole = marks.pop(), self.text[self.fits["."] & ~self.ambiguous].str.lstrip("+-")
        if whole.str.fullmatch(r"[0-9]{4,}").any():
            return mark  # this column does not group its thousands
        if delimiter == ",":
            return "."
        # A program pads every number to three decimals, or none. So 950 and 1.200 are both whole.
        padded = len(whole) > 0 and ambiguous.str.endswith("0").any()
        if padded:
            return _OTHER[mark] if mark == "," or delimiter == ";" else None
        if delimiter == ";":
            return "," if mark == "," and not len(whole) else None
        return "." if mark == "." else None

    def values(self, decimal: str) -> np.ndarray:
        """Give the numbers, with NaN for each cell that is not one."""
        if decimal == "." and self._plain is not None:
            return self._plain
        digits = self._signed.where(self.fits[decimal])
        digits = digits.str.replace(f"[+{_OTHER[decimal]}{_SPACES}]", "", regex=True)
        return _floats(digits.str.replace(",", ".", regex=False))

    def without_currency(self) -> tuple["WrittenNumbers", list[str]]:
        """Write a ledger's amounts as plain numbers, and list the currencies that they name.

        A credit is in brackets or has a minus sign after it, and a currency with a dash is nothing.
        """
        if self._plain is not None:
            return self, []
        text, figures = self._signed, f"[-+()0-9.,{_SPACES}]+"
        bare = text.str.replace(rf"^([-(]?) *{_CURRENCY} *", r"\1", regex=True)
        bare = bare.str.replace(rf" *{_CURRENCY}(\)?)$", r"\1", regex=True)
        named = (bare != text) & bare.str.fullmatch(figures)
        currencies = text[named].str.replace(figures, "", regex=True)
        bare = bare.mask(named & (bare == "-"), "0")
        bare = bare.str.replace(r"^\(([0-9].*)\)$", r"-\1", regex=True)
        bare = bare.str.replace(r"^([0-9].*)-$", r"-\1", regex=True)
        return WrittenNumbers(bare), sorted(currencies.unique())

    @cached_property
    def _signed(self) -> pd.Series:
        return self.text.str.replace("\N{MINUS SIGN}", "-", regex=False)

    @cached_property
    def _plain(self) -> np.ndarray | None:
        try:
            return _floats(self.text)
        except pa.ArrowInvalid:
            return None


def _floats(text: pd.Series) -> np.ndarray:
    return np.array(pc.cast(pa.array(text), pa.float64()).to_numpy(zero_copy_only=False))
