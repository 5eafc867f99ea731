"""Read lives and readings from files."""

from pathlib import Path

import pandas as pd

from bayescbm.data.lives import check_lives
from bayescbm.data.readings import check_readings
from bayescbm.data.source import Source
from bayescbm.files import PathLike


def read_lives(path: PathLike) -> pd.DataFrame:
    """Read a lives table."""
    return check_lives(_read(path))


def read_readings(path: PathLike) -> pd.DataFrame:
    """Read a readings table."""
    return check_readings(_read(path))


def _read(path: PathLike) -> pd.DataFrame:
    table = pd.read_csv(path)
    table.index += 2
    return Source(Path(path).name).attach(table)
