"""One self-contained HTML page."""

import base64
import io
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, Protocol

import jinja2
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from bayescbm.plots.style import SIZE
from bayescbm.report.sections import Section

_MOST_ROWS = 250
_LONGEST_WORD = 14
_NARROW = 4  # the most columns that fit on a phone. A wider table is shown as a card for each row
_PROSE = 24  # the length of cell from which a column is prose, and needs the room of two
_SIZE, _DPI = (5.8, 3.7), 150  # a smaller figure keeps its lettering legible on a phone


class Opening(Protocol):
    """What a page opens with: one sentence, and then answers by their headings."""

    @property
    def action(self) -> str: ...
    def answers(self) -> dict[str, str]: ...


def render(
    title: str,
    description: str,
    brief: Opening,
    sections: Sequence[Section],
    failed: Sequence[str] = (),
    caveats: Sequence[str] = (),
) -> str:
    """Write the page, with `failed` checks beside the advice. The sections' figures are closed."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayescbm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"grid": _grid, "picture": _picture}
    environment.tests["long"] = _is_long
    environment.tests["date"] = lambda text: bool(re.fullmatch(r"\d{4}-\d\d-\d\d", str(text)))
    versions = {name: version(name) for name in ("bayescbm", "pymc", "nutpie", "arviz", "numpy")}
    return environment.get_template("page.html").render(
        title=title,
        description=description,
        brief=brief,
        failed=failed,
        caveats=caveats,
        sections=sections,
        versions=versions | {"Python": platform.python_version()},
    )


def _is_long(text: object) -> bool:
    """Tell whether a cell has a word, such as a unit's name, that could widen the page."""
    return any(len(word) > _LONGEST_WORD for word in str(text).split())


def _grid(table: pd.DataFrame) -> dict[str, Any]:
    shown = table.head(_MOST_ROWS).astype(str)
    prose = sum(
        any(len(cell) > _PROSE or _is_long(cell) for cell in column) for _, column in shown.items()
    )
    return {
        "heading": table.index.name or "",
        "columns": list(table.columns),
        "rows": list(zip(shown.index, shown.to_numpy().tolist(), strict=True)),
        "wide": 1 + table.shape[1] + prose > _NARROW,
        "more": len(table) - len(shown),
    }


def _picture(ax: Axes) -> dict[str, Any]:
    figure: Any = ax.get_figure(root=True)
    if tuple(figure.get_size_inches()) == SIZE:
        figure.set_size_inches(_SIZE)
    plt.close(figure)
    figure.set_dpi(_DPI)
    # One pass draws it, where savefig takes two. A palette makes it a third of the size.
    canvas, image = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    pixels = pixels.quantize(method=Image.Quantize.FASTOCTREE)
    pixels.putpalette([255 if x > 252 else x for x in pixels.getpalette() or ()])  # pure white
    pixels.save(image, format="png")
    labels = " against ".join(filter(None, [ax.get_ylabel(), ax.get_xlabel()]))
    caption = ": ".join(filter(None, [ax.get_title("left"), labels])).replace(r"\$", "$")
    return {"data": base64.b64encode(image.getvalue()).decode(), "caption": caption}
