"""A file's columns by name, each read as numbers, dates or labels when it is asked for."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.data.read import measures, roles
from bayescbm.data.read.formats import grid_of, read_grid
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.numbers import MISSING, WrittenNumbers
from bayescbm.data.readings import asset_keys
from bayescbm.data.source import Source, refuse
from bayescbm.data.time_units import AGES, standard
from bayescbm.errors import DataError, NoRecords
from bayescbm.support.files import PathLike
from bayescbm.support.text import counted, listed, plain_name, suggestion

type Input = PathLike | pd.DataFrame

_BLANKS = " \t\n\r\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"
_SPACE = (
    "[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]"  # which looks like a plain one
)
_VAGUE = ("time", "times", "t", "day", "days")  # names of an age, and of a moment too
SAMPLE = 5000  # rows by which a column is judged
MOSTLY = 0.5
_OURS = {*AGES, "failed", "count", "unit", "outcome", "ending", "removed", "mode"}
_TOTAL = r"(?i)(?:(?:grand |sub ?|sub-)?totals?|sum|summe|gesamt|average|mean|.+ total)\s*:?"
_MOST = 5000  # a word in more rows than this is a name


class Sheet:
    """A table that is being read.

    Parameters
    ----------
    source : path or DataFrame
    known : sequence of str
        The columns that the reader knows, by our names for them.
    columns : dict or None
        The user's mapping, from our name (or any new name) to the file's header.
    layout : Layout
    unused : sequence of str
        The headers that the user says play no part.
    """

    lacks_first_lives = False  # as in `Source`

    def __init__(
        self,
        source: Input,
        known: Sequence[str],
        columns: Mapping[str, str] | None,
        layout: Layout,
        unused: Sequence[str] = (),
    ) -> None:
        if columns is not None and not isinstance(columns, Mapping):
            raise ValueError('columns maps our names to your headers: {"time": "Run hours"}.')
        mapped = {str(name): str(header) for name, header in (columns or {}).items()}
        if isinstance(source, pd.DataFrame):
            self.file, grid = "The table", grid_of(source)
        else:
            path = Path(source).expanduser()
            recognise = partial(roles.count_known, roles=known, mapped=mapped.values())
            self.file, grid = path.name, read_grid(path, recognise, layout)
        self.layout, self.notes, self._delimiter = layout, grid.notes, grid.delimiter
        barred = grid.delimiter == "|" and not str(grid.header[0]).strip()
        self.cells, left_out = _only_records(_tidied(grid.header, grid.cells, barred), barred)
        self.cells, self.units = _without_units_row(self.cells)  # by header: its unit of measure
        self.notes, self.epoch = self.notes + left_out, grid.epoch
        if barred:  # nothing is left outside the bars
            self.cells = self.cells.iloc[:, 1:]
        self.headers: dict[str, str] = {}  # our name: the file's header
        self._written: dict[str, WrittenNumbers] = {}
        if self.cells.empty:
            raise NoRecords.of(self.file, "It has a header, but no rows below it.")
        for name, header in mapped.items():
            self.headers[name] = self._find(header, f"read as {name!r}")
        self.stated = set(self.headers)  # the names that the user mapped
        self.set_aside = {self._find(x, "leave unused"): "as you stated" for x in unused}
        self._rows: np.ndarray | None = None  # the file's row of each, once columns are stacked
        self._samples: dict[str, pd.Series] = {}
        for column, row in grid.unsaved.items():
            header = _title(grid.header[column]) if column < len(grid.header) else ""
            if header and header not in self.set_aside:
                raise DataError(
                    f"{self.file}, column {header!r}, row {row}: its formulas have no saved "
                    "values. Open the workbook in a spreadsheet and save it, or if the column "
                    f'plays no part, state unused=["{header}"] (--unused).'
                )

    def keep(self, cells: pd.DataFrame) -> None:
        """Go on with other cells, such as only some of the rows."""
        self.cells, self._written, self._samples = cells, {}, {}

    def melt(self, headers: Sequence[str], role: str) -> np.ndarray:
        """Stack some columns into `value`, their headers in this role. Give each row's old one."""
        values = pd.concat({x: self.measured(x) for x in headers}, names=[role, "row"]).dropna()
        units = {self.units[x] for x in headers if x in self.units}
        if len({measures.unit_key(x) or x for x in units}) > 1:
            raise DataError(
                f"{self.file}: its columns are in {listed(units)}. Use one unit for all."
            )
        rows = values.index.get_level_values("row").to_numpy()
        cells = self.cells.drop(columns=headers).loc[rows].set_axis(np.arange(len(rows)))
        cells[name := f"{role} of the column"] = pd.array(
            values.index.get_level_values(role), "str"
        )
        self.keep(cells.assign(value=values.to_numpy()))
        self.headers[role], self._rows = name, rows
        self.units |= {"value": units.pop()} if units else {}
        return rows

    @property
    def unclaimed(self) -> list[str]:
        """The headers that have no meaning yet."""
        taken = {*self.headers.values(), *self.set_aside}
        return [header for header in self.cells if header not in taken]

    def candidates(self, role: str) -> list[str]:
        """List the unclaimed headers that could be this column, by name and contents alike."""
        ranks = {h: r for h in self.unclaimed if (r := roles.rank(role, h)) is not None}
        found = [h for h in ranks if not roles.contradicted(role, h, self.start(h), self.cells)]
        return [h for h in found if ranks[h] == 0] or sorted(found, key=ranks.__getitem__)

    def start(self, name: str) -> pd.Series:
        """Give the filled cells at the start of a column, as text."""
        if (header := self.headers.get(name, name)) not in self._samples:
            self._samples[header] = _texts(self.cells[header].iloc[:SAMPLE]).dropna()
        return self._samples[header]

    def claim(self, role: str, *, ask: bool = True) -> bool:
        """Find a column, and tell whether there is one. With `ask`, two candidates are refused."""
        if role not in self.headers and (found := self.candidates(role)):
            if len(found) > 1 and (ask or roles.rank(role, found[1]) == 0):
                raise DataError(
                    f"{self.file}: any of the columns {listed(found)} could be {role!r}. "
                    f"Choose with {mapping_remedy(role, found[0])}."
                )
            self.headers[role] = found[0]
            if role == "time":
                self._refuse_dates_as_ages(found[0])
        return role in self.headers

    def require(self, role: str, purpose: str) -> None:
        """Find a column that must be there."""
        if not self.claim(role):
            raise DataError(
                f"{self.file} has no column for {purpose}. Its columns are {listed(self.cells)}. "
                f"Name one {role!r}, or choose it with {mapping_remedy(role, 'HEADER')}."
            )

    def refuse(self, bad: ArrayLike, name: str, problem: str, remedy: str) -> None:
        """Raise a `DataError` for the rows where `bad` holds, showing the cells as written."""
        if np.any(bad):
            shown = self._as_in_the_file(pd.DataFrame({name: self[name]}))
            Source(self.file, self.headers).mark(shown)
            refuse(shown, bad, name, problem, remedy)

    def __getitem__(self, name: str) -> pd.Series:
        return self.cells[self.headers.get(name, name)]

    def text(self, name: str) -> pd.Series:
        """Give a column as text."""
        return _texts(self[name])

    def labels(self, name: str) -> pd.Series:
        """Give names as written, so that 007 is not 7. Plain whole numbers become integers."""
        text = self.text(name)
        if not text.str.fullmatch(r"(0|[1-9][0-9]{0,17})([.,]0)?").all():
            return text
        digits = text.str.removesuffix(".0").str.removesuffix(",0")
        merges = digits.nunique() < text.nunique()
        return text if merges else digits.astype("int64[pyarrow]").astype(np.int64)

    def numbers(self, name: str) -> pd.Series:
        """Give a column of numbers, with NaN for blanks."""
        values, bad = self._quantities(name, limits=False)
        self.refuse(bad, name, "not a number", "Correct it. A cell holds no remark.")
        return pd.Series(values, self.cells.index)

    def money(self, name: str) -> pd.Series:
        """Give a column of amounts as a ledger writes them, all in one currency."""
        if self[name].dtype.kind == "O":
            amounts, currencies = self._written_numbers(name).without_currency()
            if len(currencies) > 1:
                raise DataError(
                    f"{self.file}: the amounts of {self[name].name!r} are in "
                    f"{listed(currencies)}. Put them all into one currency."
                )
            self._written[name] = amounts
        values = self.numbers(name)
        self.refuse(np.isinf(values), name, "not an amount", "Correct it.")
        return values

    def ages(self, name: str) -> pd.Series:
        """Give a column of ages, multiplied out if its header says thousands or the like."""
        header = str(self[name].name)
        if (factor := roles.split_multiple(header)[1]) != 1:
            self.notes.append(f"{header!r} was multiplied by {factor:,.0f}.")
        return self.numbers(name) * factor

    def sample(self, name: str, share: float = 1.0) -> pd.Series | None:
        """Give the start of a column as numbers, if this share of it is. Nothing is refused."""
        text = WrittenNumbers(_texts(self[name].iloc[:SAMPLE]))
        values = text.values(self.layout.decimal or text.decimal or ".")
        blank = (text.text.isna() | text.text.str.lower().isin(MISSING)).to_numpy()
        plain = not blank.all() and (~np.isnan(values[~blank])).mean() >= share
        return pd.Series(values, text.text.index) if plain else None

    def words(self, name: str) -> set[str]:
        """Give the different words at the start of a column, in their plain form."""
        return {plain_name(x) or x for x in self.start(name).unique()}

    def assets(self, name: str, times: pd.Series | None = None, noun: str = "asset") -> pd.Series:
        """Give the names of assets, taking those that differ only in case or spaces for one.

        With `times`, the commonest spelling stands, and two that each have a row at one time name
        different things. Otherwise the first in order does, which no longer export can change.
        """
        labels = self.labels(name)
        codes, distinct = pd.factorize(labels, sort=True)
        if (
            labels.dtype.kind == "i"
            or (keys := pd.Index(asset_keys(distinct.to_series()))).is_unique
        ):
            return labels
        spellings = pd.DataFrame({"key": keys, "name": distinct})
        if times is not None:
            seen = pd.DataFrame(
                {"key": keys[codes], "name": labels, "time": times}
            ).drop_duplicates()
            apart = keys.isin(seen["key"][seen.duplicated(["key", "time"])])
            spellings["key"] = spellings["key"].mask(apart, spellings["name"] + "\n")
            counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
            spellings = spellings.iloc[np.argsort(-counts, kind="stable")]
        same = spellings.groupby("key")["name"].transform("first").sort_index()
        if len(changed := distinct[same.to_numpy() != distinct]):
            self.notes.append(
                f"Letter case, spaces or the like set {listed(changed)} apart: the same {noun}."
            )
        return pd.Series(same.array.take(codes, allow_fill=True), labels.index)

    def ask(self, header: str, ambiguity: str, *uses: str) -> DataError:
        """Make the error for a column that could change the answer."""
        ways = "".join(f"{mapping_remedy(role, header)}, or " for role in uses)
        return DataError(
            f"{self.file}: the column {header!r} {ambiguity}. State {ways}if it plays no part, "
            f'unused=["{header}"] (--unused "{header}").'
        )

    def is_measured(self, name: str) -> bool:
        """Tell whether a column holds measurements, and not words, dates or codes."""
        if (kind := self[name].dtype.kind) != "O":
            return kind in "iuf"
        parts = measures.split_cells(self.start(name))
        text = WrittenNumbers(parts["number"].dropna())
        numbers = text.fits["."] | text.fits[","]
        excused = text.text.str.lower().isin(MISSING).to_numpy()
        excused = excused | (text.text.str.fullmatch(measures.STATES).to_numpy() & numbers.any())
        return bool(
            (numbers | excused).sum() >= 0.6 * len(numbers)
            and not self.text(name).str.fullmatch(r"0[0-9]+|[0-9]{16,}").any()
        )

    def measured(self, name: str) -> pd.Series:
        """Give a column that the reader does not know: as numbers if it is numbers, or as it is."""
        cells = self[name]
        if not self.is_measured(name):
            return cells if cells.dtype.kind in "bmM" else self.text(name)
        values, bad = self._quantities(name, limits=True)
        if bad.any():  # a model that needs this column then names just the cells at fault
            return self.text(name).astype(object).where(bad, values)
        return whole_if_possible(pd.Series(values, cells.index))

    def convert(self, name: str, values: np.ndarray, units: pd.Series) -> np.ndarray:
        """Put a column's values, which each have their unit, into one. That is then its unit."""
        header = self.headers.get(name, name)
        wanted = self.units.get(header) or measures.unit_in(header)
        written = units[np.isfinite(values)].dropna().unique()
        if (
            found := measures.in_one_unit(values, units.where(np.isfinite(values)), wanted)
        ) is None:
            raise DataError(
                f"{self.file}: the values of {header!r} are in "
                f"{listed(sorted({*written, *filter(None, [wanted])}))}, which cannot be put into "
                "one unit. Give each value its unit, or convert them first."
            )
        if found[1]:
            self.units[header] = found[1]
        if len({measures.unit_key(x) or x for x in filter(None, (*written, found[1]))}) > 1:
            self.notes.append(f"The values of {header!r} were converted to {found[1]}.")
        return found[0]

    def with_the_rest(self, known: Mapping[str, Any], used: Iterable[str] = ()) -> pd.DataFrame:
        """Make the table: the known columns, then all the others but those `used` up."""
        table = pd.DataFrame(known, self.cells.index)
        renamed = {header: name for name, header in self.headers.items()}
        for header in self.cells:
            name = renamed.get(header, header)
            if header not in renamed and (
                name in table or (header in self.set_aside and name in _OURS)
            ):
                table[f"{name} (unused)"] = self.cells[header]
            elif name not in table and name not in used:
                table[name] = self.measured(name)
        return table

    def finish(
        self, table: pd.DataFrame, time_unit: str | None = None, measured: Iterable[str] = ()
    ) -> pd.DataFrame:
        """Record the table's source, and how it was read. The `measured` columns count as used."""
        rest = [header for header in self.cells if header not in self.headers.values()]
        kept = {name: name for name in rest if name in table}
        reasons = {
            x: "kept, for a model that names it" if x in kept else "not needed" for x in rest
        }
        renamed = {header: name for name, header in self.headers.items()}
        units = {name: x for h, x in self.units.items() if (name := renamed.get(h, h)) in table}
        units = {name: x for name, x in units.items() if name not in AGES}
        unused = reasons | self.set_aside
        idle = [x for x in unused if x not in kept or x in self.set_aside]
        spare = [x for x in kept if x not in (*idle, *measured) and x not in _OURS]
        self.notes += [f"{name!r} is in {unit}." for name, unit in units.items()]
        self.notes += [f"Not used: {listed(idle, 60)}."] * bool(idle)
        notes = list(dict.fromkeys(self.notes))
        table = Source(
            self.file,
            kept | self.headers,
            notes,
            unused=unused,
            rows=len(self.cells),
            lacks_first_lives=self.lacks_first_lives,
            spare=spare,
        ).attach(self._as_in_the_file(table))
        if time_unit:
            table.attrs["time_unit"] = time_unit
        if units:
            table.attrs["units"] = units
        return table

    def time_unit(self, stated: str | None, ages: Iterable[str]) -> str | None:
        """Give the unit of time that the headers of the ages name, or else the stated one."""
        headers = [self.headers[name] for name in ages if name in self.headers]
        found = {roles.split_unit(x)[1] for x in headers}
        found |= {standard(self.units[x]) for x in headers if x in self.units}
        stated_unit = stated and (roles.split_unit(stated)[1] or stated)
        units = sorted(unit for unit in {*found, stated_unit} if unit)
        if len(units) > 1:
            raise DataError(
                f"{self.file}: ages are said to be in {' and in '.join(units)}. "
                "Use one unit throughout: ages are never converted."
            )
        return units[0] if units else None

    def _as_in_the_file(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self._rows is None else table.set_axis(self._rows[table.index])

    def _refuse_dates_as_ages(self, header: str) -> None:
        """Ask about numbers that are as likely to be dates or times of day."""
        text, values, unit = self.start(header), self.sample(header), roles.split_unit(header)[1]
        if values is None or plain_name(header) not in _VAGUE or header in self.units:
            return
        days = values.dropna().between(32_874, 55_000).all()  # Excel's, from 1990 to 2050
        uneven = values[values % 10 != 0].nunique() >= 12
        clock = unit is None and text.str.fullmatch(r"([01]?[0-9]|2[0-3])[0-5][0-9]").all()
        if roles.are_epochs(text) or (days and values.max() - values.min() < 4000):
            raise self.ask(header, "holds numbers that may be dates", "date", "time")
        dated = bool(self.candidates("date")) and plain_name(header) == "time"
        if clock and (uneven or dated or text.str.match("0[0-9]{3}").any()):
            raise self.ask(header, "holds numbers that may be times of day, as hhmm", "time")

    def _find(self, header: str, purpose: str) -> str:
        exact = [known for known in self.cells if known == header.strip()]
        found = exact or [known for known in self.cells if plain_name(known) == plain_name(header)]
        if len(found) != 1:
            raise DataError(
                f"{self.file} has no column {header!r} to {purpose}. "
                f"{suggestion(header, self.cells)}"
            )
        return found[0]

    def missing(self, name: str) -> np.ndarray:
        """Tell which cells are blank, or say that they are."""
        cells = self[name]
        if cells.dtype.kind != "O":
            return cells.isna().to_numpy()
        return (cells.isna() | self.text(name).str.lower().isin(MISSING)).to_numpy()

    def split(self, name: str, kind: type) -> tuple[pd.Series, pd.Series]:
        """Part a column into the cells that the file stores as `kind`, and the others as text."""
        cells = self[name]
        if isinstance(cells.dtype, pd.StringDtype):
            return cells.iloc[:0], cells
        typed = cells.map(lambda cell: isinstance(cell, kind) and not isinstance(cell, bool))
        typed = typed.astype(bool) & cells.notna()
        return cells[typed], self.text(name).mask(typed)

    def _written_numbers(self, name: str) -> WrittenNumbers:
        if name not in self._written:
            self._written[name] = WrittenNumbers(self.split(name, Real)[1])
        return self._written[name]

    def _quantities(self, name: str, *, limits: bool) -> tuple[np.ndarray, np.ndarray]:
        """Do as `_numbers`, allowing units in cells and, with `limits`, what instruments write."""
        values, bad = self._numbers(name)
        header, text = self[name].name, self.text(name) if bad.any() else None
        if text is not None:
            parts = measures.split_cells(text.where(bad))
            parts = parts if limits else parts.where(parts["side"] == "")
            plain, self._written[name] = (
                self._written[name],
                WrittenNumbers(parts["number"].where(bad, self._written[name].text)),
            )
            values = self._numbers(name)[0]
            self._written[name] = plain
            values = self.convert(name, values, parts["unit"])
            if (beyond := parts["side"].fillna("") != "").any():
                values = measures.within_limits(values, parts["side"])
                self.notes.append(
                    f"In {header!r}, {counted(beyond.sum(), 'value')} lay beyond a detection "
                    "limit. One below it was read as half the limit, and one above it as the limit."
                )
            bad = bad & np.isnan(values)
        if not limits:
            return values, bad
        gone = measures.are_sentinels(values)
        gone = (
            gone if text is None else gone | (bad & text.str.fullmatch(measures.STATES).to_numpy())
        )
        if gone.any():
            self.notes.append(
                f"In {header!r}, {counted(gone.sum(), 'cell')} held no reading, and counted as "
                f"missing: {listed(self.text(name)[gone].unique(), 5)}."
            )
        return np.where(gone, np.nan, values), bad & ~gone

    def _numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Give a column's values, and which cells are neither numbers nor blank."""
        cells = self[name]
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(cells), dtype=bool)
        values = self._written_numbers(name).values(self._decimal(name))
        typed = self.split(name, Real)[0]
        values[cells.index.get_indexer(typed.index)] = typed.to_numpy(dtype=float)
        unread = np.isnan(values)
        return values, unread & ~self.missing(name) if unread.any() else unread

    def _decimal(self, name: str) -> str:
        """Decide a column's decimal mark: from its cells, the other columns, or the file's form."""
        written = self._written_numbers(name)
        mark = self.layout.decimal or written.decimal
        if mark is None and written.ambiguous.any():
            proven = set()
            for header in self.cells.select_dtypes(["str", "object"]):
                other = self._written_numbers(header)
                if (other.fits["."] | other.fits[","]).sum() > 0.9 * other.text.count():
                    proven.add(other.decimal)
            proven.discard(None)
            mark = proven.pop() if len(proven) == 1 else written.likely_decimal(self._delimiter)
            mark = None if self._lies_among_thousands(name, mark) else mark
            self.refuse(
                written.ambiguous & (mark is None),
                name,
                "the mark could separate decimals or thousands",
                'State the decimal mark: decimal="." or decimal="," (--decimal).',
            )
            if mark and mark != written.text[written.ambiguous].iloc[0][-4]:
                example = written.text[written.ambiguous].iloc[0]
                self.notes.append(f"In {self[name].name!r}, {example} was read as thousands.")
        if mark == ",":
            self.notes.append(f"{self[name].name!r} was read with decimal commas.")
        return mark or "."

    def _lies_among_thousands(self, name: str, mark: str | None) -> bool:
        """Tell whether text such as 1.200 would be a speck among a workbook's true numbers."""
        written, typed = self._written_numbers(name), self.split(name, Real)[0]
        if mark is None or not len(typed):
            return False
        return bool(typed.abs().min() > 30 * np.median(written.values(mark)[written.ambiguous]))


def headers_of(path: PathLike, options: Mapping[str, Any]) -> set[str] | None:
    """Give a file's headers in their plain form, or None if a reader's options do not open it."""
    layout = Layout(**{x.name: options.get(x.name) for x in fields(Layout)})
    try:
        return set(map(plain_name, Sheet(path, list(roles.OTHER_NAMES), None, layout).cells))
    except DataError:
        return None


def mapping_remedy(role: str, header: str) -> str:
    """Show how to map a column, in the library and on the command line."""
    return f'columns={{"{role}": "{header}"}} (--column "{role}={header}")'


def whole_if_possible(values: pd.Series) -> pd.Series:
    """Give floats as integers, if they all are."""
    whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if whole else values


def _texts(cells: pd.Series) -> pd.Series:
    if isinstance(cells.dtype, pd.StringDtype):
        return cells
    codes, distinct = pd.factorize(cells)
    words = np.array([*map(_as_text, distinct.tolist()), None], dtype=object)
    return pd.Series(words[codes], cells.index, dtype="str")


def _title(cell: object) -> str:
    return "" if cell is None else " ".join(_as_text(cell).strip(_BLANKS).split())


def _without_units_row(cells: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Take away a row under the header that gives the units of the columns of numbers."""
    if len(cells) < 2:
        return cells, {}
    first = {str(x): _as_text(cell) for x, cell in cells.iloc[0].dropna().items()}
    if any(re.match(r"[-+<]?[.,]?[0-9]", x) for x in first.values()):
        return cells, {}
    below = {x: _texts(cells[x].iloc[1:50]).dropna() for x in first}
    units = {
        x: first[x].strip("()[]") for x in first if below[x].str.match(r"[-+<]?[.,]?[0-9]").any()
    }
    # A record would also have a name or a status.
    only_units = len(units) == len(first) and not cells.iloc[0].notna().all()
    if not (any(map(measures.unit_key, units.values())) or (units and only_units)):
        return cells, {}
    if all(x.lower() in MISSING or re.fullmatch(measures.STATES, x) for x in units.values()):
        return cells, {}
    return cells.iloc[1:].infer_objects(), {x: u for x, u in units.items() if u not in MISSING}


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, dt.date) else str(cell)


def _tidied(header: Sequence[Any], cells: pd.DataFrame, barred: bool) -> pd.DataFrame:
    """Trim the cells, name the columns apart, and drop what is wholly empty."""
    columns: dict[str, pd.Series] = {}
    for position, title in enumerate(header):
        column = cells.iloc[:, position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if column.dtype == object:
            column = column.map(
                lambda x: (
                    (re.sub(_SPACE, " ", x).strip(_BLANKS) or None) if isinstance(x, str) else x
                )
            )
            column = column.infer_objects()
        if isinstance(column.dtype, pd.StringDtype):
            column = column.astype("str").str.replace(_SPACE, " ", regex=True).str.strip(_BLANKS)
            column = column.mask(column == "")
        name = _title(title)
        if name or column.notna().any() or (barred and not position):
            name = name or f"column {position + 1}"
            columns[f"{name} ({position + 1})" if name in columns else name] = column
    return pd.DataFrame(columns, cells.index).dropna(how="all")


def _only_records(cells: pd.DataFrame, barred: bool) -> tuple[pd.DataFrame, list[str]]:
    """Drop such rows, and say so. A `barred` list has its cells between bars, as SAP prints."""
    texts = [x for x in cells if cells[x].dtype.kind == "O"][:3]
    if not texts or len(cells) < 2:
        return cells, []
    labels = [cells[x].astype("str") for x in texts]
    first = labels[0]
    marked = np.flatnonzero(
        (first == texts[0]) | first.str.startswith(("---", "===", "```")) | (first.notna() & barred)
    )
    rows = cells.iloc[marked]
    furniture = (rows.count(axis=1) == 1) & (barred | (first.iloc[marked] != texts[0]))
    furniture |= rows.astype("str").isin(cells.columns).sum(axis=1) >= max(2, cells.shape[1] - 2)
    furniture |= (
        rows.astype("str").apply(lambda x: x.str.fullmatch("[-=+]+") | x.isna()).all(axis=1)
    )
    headings = (labels[min(1, len(labels) - 1)] == texts[min(1, len(texts) - 1)]) & barred
    dropped = rows.index[furniture].union(cells.index[headings])
    notes = [f"Ruled lines and page headings were passed over: {counted(len(dropped), 'row')}."]
    cells, notes = (cells.drop(dropped), notes) if len(dropped) else (cells, [])
    if totals := _totals(cells, [x.drop(dropped) if len(dropped) else x for x in labels]):
        notes.append(
            f"Left out as a total, and not a record: row {listed(totals).replace(chr(39), '')}."
        )
        cells = cells.drop(totals)
    return cells, notes


def _totals(cells: pd.DataFrame, labels: list[pd.Series]) -> list[int]:
    """Find the rows that are called a total, or have no label, and that look like one."""
    named = np.zeros(len(cells), dtype=bool)
    for column in labels:
        # In a long table, subtotals would show near the top too.
        some = len(column) <= 2 * _MOST or column.iloc[:_MOST].str.fullmatch(_TOTAL).any()
        part = slice(None) if some else slice(-10, None)
        named[part] |= column.iloc[part].str.fullmatch(_TOTAL).to_numpy()
    rows = np.flatnonzero(named)[:_MOST].tolist()
    usual = cells.iloc[:_MOST][~named[:_MOST]].notna().all()
    unlabelled = not named[-1] and len(cells) > 3 and cells.iloc[-1].isna().sum() > 0
    found, since = [], 0
    for row in [*rows, *([len(cells) - 1] if unlabelled else [])]:
        blanks = cells.iloc[row].isna()
        if named[row]:
            at_the_end = named[row:].all() and len(cells) - row <= 3
            if at_the_end or (blanks & usual).any() or _adds_up(cells, since, row):
                found.append(int(cells.index[row]))
        elif len(cells) <= _MOST and (blanks & cells.iloc[:-1].notna().all()).any():
            # Even steps add up by chance, as 0, 1 and 2 do to 3.
            found += [int(cells.index[row])] * _adds_up(cells, since, row, 0.5)
        since = row + 1
    return found


def _adds_up(cells: pd.DataFrame, start: int, row: int, share: float = 0.0) -> bool:
    """Tell whether a row holds the sums of those above, in over this share of its numbers."""
    sums = []
    for name in cells if row - start > 1 else ():
        digits = (
            cells[name].iloc[start : row + 1].astype("str").str.replace(r"[ ,']", "", regex=True)
        )
        values = pd.to_numeric(digits, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if not np.isnan(values[-1]):
            larger = values[-1] > np.nanmax(values[:-1], initial=0) > 0
            sums.append(larger and np.isclose(values[-1], np.nansum(values[:-1]), 1e-4))
    return bool(sum(sums) > share * len(sums))
