"""A file's columns by name, each read as numbers, dates or labels when it is asked for."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.data.read import names
from bayescbm.data.read.formats import grid_of, read_grid
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.numbers import MISSING, WrittenNumbers
from bayescbm.data.source import Source, refuse
from bayescbm.data.time_units import AGES
from bayescbm.errors import DataError, NoRecords
from bayescbm.support.files import PathLike
from bayescbm.support.text import counted, listed, plain_name, suggestion

type Input = PathLike | pd.DataFrame

_BLANKS = " \t\n\r\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"
SAMPLE = 5000  # rows by which a column is judged
MOSTLY = 0.5
_OURS = {*AGES, "failed", "count", "unit", "outcome", "removed", "mode"}
_TOTAL = r"(?i)(?:(?:grand |sub ?|sub-)?totals?|sum|summe|gesamt|average|mean|.+ total)\s*:?"
_MOST = 5000  # a word in more rows than this is a name


class Sheet:
    """A table that is being read.

    Parameters
    ----------
    source : path or DataFrame
    roles : sequence of str
        The columns that the reader knows, by our names for them.
    columns : dict or None
        The user's mapping, from our name (or any new name) to the file's header.
    layout : Layout
    unused : sequence of str
        The headers that the user says play no part.
    """

    def __init__(
        self,
        source: Input,
        roles: Sequence[str],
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
            recognise = partial(names.count_known, roles=roles, mapped=mapped.values())
            self.file, grid = path.name, read_grid(path, recognise, layout)
        self.layout, self.notes, self._delimiter = layout, grid.notes, grid.delimiter
        barred = grid.delimiter == "|" and not str(grid.header[0]).strip()
        self.cells, left_out = _only_records(_tidied(grid.header, grid.cells, barred), barred)
        self.notes += left_out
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

    @property
    def unclaimed(self) -> list[str]:
        """The headers that have no meaning yet."""
        taken = {*self.headers.values(), *self.set_aside}
        return [header for header in self.cells if header not in taken]

    def candidates(self, role: str) -> list[str]:
        """List the unclaimed headers that could be this column, likeliest first."""
        ranks = {h: r for h in self.unclaimed if (r := names.rank(role, h)) is not None}
        own = [header for header, rank in ranks.items() if rank == 0]
        return own or sorted(ranks, key=ranks.__getitem__)

    def claim(self, role: str, *, ask: bool = True) -> bool:
        """Find a column, and tell whether there is one. With `ask`, two candidates are refused."""
        if role not in self.headers and (found := self.candidates(role)):
            if len(found) > 1 and (ask or names.rank(role, found[1]) == 0):
                raise DataError(
                    f"{self.file}: any of the columns {listed(found)} could be {role!r}. "
                    f"Choose with {mapping_remedy(role, found[0])}."
                )
            self.headers[role] = found[0]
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
            shown = pd.DataFrame({name: self[name]})
            Source(self.file, self.headers).mark(shown)
            refuse(shown, bad, name, problem, remedy)

    def __getitem__(self, name: str) -> pd.Series:
        return self.cells[self.headers.get(name, name)]

    def text(self, name: str) -> pd.Series:
        """Give a column as text."""
        cells = self[name]
        if isinstance(cells.dtype, pd.StringDtype):
            return cells
        codes, distinct = pd.factorize(cells)
        words = np.array([*map(_as_text, distinct.tolist()), None], dtype=object)
        return pd.Series(words[codes], cells.index, dtype="str")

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
        values, bad = self._numbers(name)
        self.refuse(bad, name, "not a number", "Correct it. A cell holds no unit or remark.")
        return pd.Series(values, self.cells.index)

    def ages(self, name: str) -> pd.Series:
        """Give a column of ages, multiplied out if its header says thousands or the like."""
        header = str(self[name].name)
        if (factor := names.split_multiple(header)[1]) != 1:
            self.notes.append(f"{header!r} was multiplied by {factor:,.0f}.")
        return self.numbers(name) * factor

    def sample(self, name: str, share: float = 1.0) -> pd.Series | None:
        """Give the start of a column as numbers, if this share of it is. Nothing is refused."""
        text = WrittenNumbers(self.text(name).iloc[:SAMPLE])
        values = text.values(self.layout.decimal or text.decimal or ".")
        blank = (text.text.isna() | text.text.str.lower().isin(MISSING)).to_numpy()
        plain = not blank.all() and (~np.isnan(values[~blank])).mean() >= share
        return pd.Series(values, text.text.index) if plain else None

    def words(self, name: str) -> set[str]:
        """Give the different words at the start of a column, in their plain form."""
        return {plain_name(x) or x for x in self.text(name).iloc[:SAMPLE].dropna().unique()}

    def assets(self, name: str) -> pd.Series:
        """Give the names of assets, taking those that differ only in case or spaces for one."""
        labels = self.labels(name)
        if labels.dtype.kind == "i":
            return labels
        codes, distinct = pd.factorize(labels, sort=True)
        same = (
            distinct.to_series()
            .groupby(distinct.str.upper().str.replace(" ", ""))
            .transform("first")
        )
        if len(changed := distinct[same != distinct]):
            self.notes.append(
                f"Letter case or spaces alone set {listed(changed)} apart: the same asset."
            )
            return pd.Series(same.array.take(codes, allow_fill=True), labels.index)
        return labels

    def in_one_case(self, labels: pd.Series, times: pd.Series, noun: str) -> pd.Series:
        """Give names that differ only in letter case their commonest spelling.

        Spellings that each have a row at one time name different things, and stay apart.
        """
        distinct = pd.Series(labels.dropna().unique())
        if labels.dtype.kind == "i" or distinct.str.upper().is_unique:
            return labels
        rows = pd.DataFrame({"key": labels.str.upper(), "name": labels, "time": times})
        seen = rows.drop_duplicates()
        rows = rows[~rows["key"].isin(seen["key"][seen.duplicated(["key", "time"])])]
        counts = rows.groupby(["key", "name"]).size().sort_values(ascending=False, kind="stable")
        usual = counts.reset_index().drop_duplicates("key").set_index("key")["name"]
        same = labels.str.upper().map(usual).astype(labels.dtype).fillna(labels)
        if len(changed := labels[labels.notna() & (same != labels)].unique()):
            self.notes.append(f"Letter case alone set {listed(changed)} apart: the same {noun}.")
        return same

    def ask(self, header: str, ambiguity: str, *roles: str) -> DataError:
        """Make the error for a column that could change the answer."""
        uses = "".join(f"{mapping_remedy(role, header)}, or " for role in roles)
        return DataError(
            f"{self.file}: the column {header!r} {ambiguity}. State {uses}if it plays no part, "
            f'unused=["{header}"] (--unused "{header}").'
        )

    def measured(self, name: str) -> pd.Series:
        """Give a column that the reader does not know: as numbers if it is numbers, or as it is."""
        cells = self[name]
        if cells.dtype.kind in "bmM":
            return cells
        if cells.dtype.kind not in "iuf":
            start = WrittenNumbers(self.text(name).dropna().iloc[:200])
            numeric = start.fits["."] | start.fits[","] | start.text.str.lower().isin(MISSING)
            codes = self.text(name).str.fullmatch(r"0[0-9]+|[0-9]{16,}").any()
            if codes or numeric.sum() < 0.6 * len(numeric):
                return self.text(name)
        values, bad = self._numbers(name)
        if bad.any():  # a model that needs this column then names just the cells at fault
            return self.text(name).astype(object).where(bad, values)
        whole = np.all((values == np.round(values)) & (np.abs(values) < 2**53))
        return pd.Series(values.astype(np.int64) if whole else values, cells.index)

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

    def finish(self, table: pd.DataFrame, time_unit: str | None = None) -> pd.DataFrame:
        """Record where the table came from, and how it was read."""
        rest = [header for header in self.cells if header not in self.headers.values()]
        kept = {name: name for name in rest if name in table}
        reasons = {
            x: "kept, for a model that names it" if x in kept else "not needed" for x in rest
        }
        notes, unused = list(dict.fromkeys(self.notes)), reasons | self.set_aside
        table = Source(
            self.file, kept | self.headers, notes, unused=unused, rows=len(self.cells)
        ).attach(table)
        if time_unit:
            table.attrs["time_unit"] = time_unit
        return table

    def time_unit(self, stated: str | None, ages: Iterable[str]) -> str | None:
        """Give the unit of time that the headers of the ages name, or else the stated one."""
        found = {names.split_unit(self.headers[name])[1] for name in ages if name in self.headers}
        stated_unit = stated and (names.split_unit(stated)[1] or stated)
        units = sorted(unit for unit in {*found, stated_unit} if unit)
        if len(units) > 1:
            raise DataError(
                f"{self.file}: ages are said to be in {' and in '.join(units)}. "
                "Use one unit throughout: ages are never converted."
            )
        return units[0] if units else None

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


def mapping_remedy(role: str, header: str) -> str:
    """Show how to map a column, in the library and on the command line."""
    return f'columns={{"{role}": "{header}"}} (--column "{role}={header}")'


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
            column = column.map(lambda x: (x.strip(_BLANKS) or None) if isinstance(x, str) else x)
            column = column.infer_objects()
        if isinstance(column.dtype, pd.StringDtype):
            column = column.astype("str").str.strip(_BLANKS)
            column = column.mask(column == "")
        name = "" if title is None else " ".join(_as_text(title).strip(_BLANKS).split())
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
        (first == texts[0]) | first.str.startswith(("---", "===")) | (first.notna() & barred)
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
            found += [int(cells.index[row])] * _adds_up(cells, since, row)
        since = row + 1
    return found


def _adds_up(cells: pd.DataFrame, start: int, row: int) -> bool:
    for name in cells if row - start > 1 else ():
        digits = (
            cells[name].iloc[start : row + 1].astype("str").str.replace(r"[ ,']", "", regex=True)
        )
        values = pd.to_numeric(digits, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if values[-1] > np.nanmax(values[:-1], initial=0) > 0 and np.isclose(
            values[-1], np.nansum(values[:-1]), 1e-4
        ):
            return True
    return False
