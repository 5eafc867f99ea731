"""How results look in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from bayescbm.support.text import number


class Card(NamedTuple):
    """A result as it is printed: its headline, tables, lines and caveats."""

    title: str
    tables: Sequence[pd.DataFrame]
    lines: Sequence[str]
    caveats: Sequence[str]

    def text(self) -> str:
        """Write it for a terminal."""
        tables = [table.to_string(float_format=lambda x: number(x, 4)) for table in self.tables]
        closing = [*self.lines, *(f"Caution: {caveat}" for caveat in self.caveats)]
        return "\n\n".join([self.title, *tables, "\n".join(closing)])

    def html(self) -> str:
        """Write it for a notebook."""
        return html_card(*self)


def html_table(table: pd.DataFrame, most_rows: int = 60) -> str:
    """Render a table with rounded figures and escaped text."""
    return table.to_html(
        float_format=lambda value: number(value, 4),
        index=not isinstance(table.index, pd.RangeIndex),
        max_rows=most_rows,
        na_rep="",
        border=0,
    )


def html_card(
    title: str, tables: Iterable[pd.DataFrame], lines: Iterable[str], caveats: Iterable[str]
) -> str:
    """Render a result: its headline, tables, lines and caveats."""
    marked = '<p style="border-left: 4px solid #d97706; padding-left: 8px">Caution: {}</p>'
    parts = [
        f"<p><strong>{escape(title)}</strong></p>",
        *(html_table(table) for table in tables),
        *(f"<p>{escape(line)}</p>" for line in lines),
        *(marked.format(escape(caveat)) for caveat in caveats),
    ]
    # These classes stop Jupyter from reading a dollar sign as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
