"""From a file's bytes, and never its name, to its grid of cells: text, Excel or Parquet."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import batched, islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayescbm.data.read import grid
from bayescbm.data.read.grid import Grid, Layout, Recogniser, Row, check_size, check_unpacked
from bayescbm.data.read.workbook import read_workbook
from bayescbm.errors import DataError
from bayescbm.support import limits

_BLOCK = 1 << 24
# On a tie the earlier wins, because a comma is also found inside numbers and text.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_CHARACTERS = 1 << 21


def read_grid(path: Path, recognise: Recogniser, layout: Layout) -> Grid:
    """Give the cells of a file."""
    content = _contents(path)
    if content.startswith(b"\x1f\x8b"):
        content = _decompressed(content, path.name)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, path.name, recognise, layout)
    if content.startswith(b"PAR1") and b"\0" in content:
        return grid_of(_parquet(content, path.name))
    return read_delimited(content, path.name, recognise, layout)


def grid_of(table: pd.DataFrame) -> Grid:
    """Give the cells of a table, with its rows numbered as a spreadsheet would show them."""
    named_index = any(name and name not in table for name in table.index.names)
    flat = table.reset_index(drop=not named_index)
    return Grid(list(flat.columns), flat.set_axis(np.arange(len(flat)) + 2))


def _contents(path: Path) -> bytes:
    most = limits.affordable("bytes", limits.FILE_BYTES)
    too_large = DataError(f"{path.name} is over the limit of {most:,} bytes. Split it.")
    try:
        if path.stat().st_size > most:
            raise too_large
        with path.open("rb") as stream:  # a pipe has no size to ask for
            content = _at_most(stream, most)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if content is None:
        raise too_large
    return content


def _decompressed(content: bytes, file: str) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            size = 0  # count first, so that a refusal takes no memory
            while block := stream.read(_BLOCK):
                check_unpacked(file, size := size + len(block))
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error):
        raise DataError(f"{file} is a damaged gzip file. Copy or compress it again.") from None


def _at_most(stream: io.BufferedIOBase, most: int) -> bytes | None:
    blocks, size = [], 0
    while size <= most and (block := stream.read(_BLOCK)):
        blocks.append(block)
        size += len(block)
    return b"".join(blocks) if size <= most else None


def _parquet(content: bytes, file: str) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(pa.BufferReader(content))
        check_size(file, about.num_rows, about.num_columns)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        check_size(file, sum(x.num_values for x in chunks) // about.num_columns, about.num_columns)
        check_unpacked(file, sum(group.total_byte_size for group in groups))
        columns = [about.schema.column(i) for i in range(about.num_columns)]
        # A text is stored once, however many cells hold it. Keep it so until it is measured.
        texts = [x.path for x in columns if x.physical_type == "BYTE_ARRAY"]
        fixed = about.num_rows * sum(max(x.length, 0) for x in columns)
        check_unpacked(file, fixed)
        packed = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts)
        size = fixed
        for batch in packed.iter_batches(columns=texts) if texts else ():
            check_unpacked(file, size := size + sum(map(_text_bytes, batch.columns)))
        return pq.ParquetFile(pa.BufferReader(content)).read().to_pandas()
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{file} is a damaged Parquet file. Export it again.") from error


def _text_bytes(cells: pa.Array) -> int:
    if isinstance(cells, pa.DictionaryArray):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    if isinstance(cells, pa.StructArray):
        return sum(map(_text_bytes, cells.flatten()))
    is_list = isinstance(cells, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)
    return _text_bytes(cells.values) if is_list else cells.nbytes


def read_delimited(content: bytes, file: str, recognise: Recogniser, layout: Layout) -> Grid:
    """Split a text file into cells."""
    text, notes = decode(content, file, layout.encoding)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    hint = re.match(r'"?sep=(.)"?\n', text)  # for Excel, which does not show it as a row
    text = text[hint.end() if hint else 0 :].rstrip("\n\x1a") + "\n"
    grid.check_size(file, text.count("\n") - 1, 1)
    depth = max(grid.SAMPLE_ROWS, layout.header_row or 0) + 20
    start = text[:_SAMPLE_CHARACTERS]
    delimiter = hint[1] if hint else _sniff(start, depth, recognise)
    sample = list(islice(_rows(start, delimiter, file), depth))
    if len(text) == len(start) and (upright := grid.turned(sample, recognise)):
        return replace(upright, notes=notes + upright.notes, delimiter=delimiter)
    at = grid.find_header(sample, recognise, layout, file)
    header = sample[at]
    grid.check_size(file, text.count("\n") - 1, len(header))
    table = _split_regular(text, delimiter, at, len(header))
    if table is None:
        table = _split_irregular(text, delimiter, at, len(header), file)
    cells = table.to_pandas().set_axis(np.arange(len(table)) + at + 2)
    if delimiter != ",":
        notes.append(f"Cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    return Grid(header, cells, notes + grid.header_note(at), delimiter)


def decode(content: bytes, file: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """Give a file's text, and a note if its encoding had to be assumed."""
    notes = []
    found = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    start = content[:400]
    if found is None and start.count(0) > len(start) / 4:
        found = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(found or "utf-8")
    except LookupError:
        raise DataError(f"{file}: there is no encoding {encoding!r}. Try 'cp1252'.") from None
    except UnicodeError:
        if found:
            raise DataError(f"{file} is not valid {found} text. Save it again as UTF-8.") from None
        text = _western(content)
        notes.append(
            "The text is not UTF-8, and was read as Western European (cp1252). If names look "
            "wrong, state encoding= (--encoding)."
        )
    if "\0" in text:
        raise DataError(f"{file} is damaged, or is not a table. Save it as CSV, Excel or Parquet.")
    return text.lstrip("\ufeff"), notes


def _western(content: bytes) -> str:
    """Read cp1252. In a file that is UTF-8 but for a few pasted characters, read only those so."""
    text = content.decode("utf-8", "surrogateescape")
    wide = re.findall("[^\0-\x7f]", text[:_SAMPLE_CHARACTERS])
    if 2 * sum("\udc80" <= character <= "\udcff" for character in wide) > len(wide):
        text = content.decode("ascii", "surrogateescape")
    page = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
    return text.translate(page)


def _rows(text: str, delimiter: str, file: str, *, strict: bool = False) -> Iterator[list[str]]:
    last_whole = count = 0
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    try:
        for row in reader:
            count, last_whole = count + 1, reader.line_num
            yield row
    except csv.Error:
        cause = "a quotation mark is not closed"
        if reader.line_num == last_whole + 1 and not strict:
            cause = f"a cell has over {csv.field_size_limit():,} characters"
        raise DataError(f"{file}, row {count + 1}: {cause}. Correct it.") from None


def _sniff(text: str, depth: int, recognise: Recogniser) -> str:
    """Choose the delimiter that gives the best header, and the most rows as wide as that."""

    def score(delimiter: str) -> tuple[int, int]:
        rows: list[Row] = []
        with suppress(DataError):
            rows += islice(_rows(text, delimiter, ""), depth)
        if upright := grid.turned(rows, recognise):
            return recognise(upright.header), len(upright.header)
        at = grid.likeliest_header(rows, recognise)
        if at is None or len(rows[at]) < 2:
            return 0, 0
        return recognise(grid.filled(rows[at])), sum(len(r) == len(rows[at]) for r in rows[at:])

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][1]:
        return best
    # One column. If it holds commas, they belong to its numbers.
    return ";" if "," in text and '"' not in text else ","


def _split_regular(text: str, delimiter: str, at: int, width: int) -> pa.Table | None:
    """Split quickly, if each line is one row as wide as the header."""
    body = text.split("\n", at + 1)
    if f'{delimiter} "' in text or '\n "' in text or any(x.count('"') % 2 for x in body[:-1]):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body[-1].encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    return table if len(table) == body[-1].count("\n") else None


def _split_irregular(text: str, delimiter: str, at: int, width: int, file: str) -> pa.Table:
    """Split a file with short rows, or with line breaks inside cells."""
    columns: list[list[pa.Array]] = [[] for _ in range(width)]
    done = at + 1
    for rows in batched(islice(_rows(text, delimiter, file), done, None), 5000):
        for number, row in enumerate(rows, done + 1):
            if len(row) > width and grid.filled(row[width:]):
                raise DataError(
                    f"{file}, row {number}: it has {len(row)} cells, and the header has {width}. "
                    f"Put quotation marks around a cell that holds {delimiter!r}, or name the "
                    "further column."
                )
        done += len(rows)
        for chunks, cells in zip(
            columns, islice(zip_longest([""] * width, *rows), width), strict=True
        ):
            chunks.append(pa.array(cells[1:], pa.large_string()))
    if done < text.count("\n"):  # a stray quotation mark would have swallowed rows
        padded = re.sub(f'" +(?=[{re.escape(delimiter)}\n])', '"', text)
        for _ in _rows(padded, delimiter, file, strict=True):
            pass
    arrays = [pa.chunked_array(chunks, pa.large_string()) for chunks in columns]
    return pa.table(arrays, [str(position) for position in range(width)])
