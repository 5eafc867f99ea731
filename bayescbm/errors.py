"""The errors and warnings that users are meant to catch."""

import warnings
from pathlib import Path


class DataError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the remedy."""


class FitWarning(UserWarning):
    """A result that should not be trusted without a closer look."""


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the user's own call."""
    package = str(Path(__file__).parent)
    warnings.warn(message, FitWarning, stacklevel=2, skip_file_prefixes=(package,))
