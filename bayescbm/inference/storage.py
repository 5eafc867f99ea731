"""Saved fits: one netCDF file, with no pickle. See docs/reference/fits.md for the format."""

import hashlib
import io
import json
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

from bayescbm.caveats import Caveat, as_caveat
from bayescbm.data.lives import REPAIRS
from bayescbm.data.merging.logs import LOGS
from bayescbm.data.records import Counts, Records
from bayescbm.errors import DataError
from bayescbm.inference.description import Description, decode, encode
from bayescbm.inference.diagnostics import Diagnostics
from bayescbm.inference.findings import Finding
from bayescbm.inference.history import Entry
from bayescbm.inference.migration import upgraded
from bayescbm.support.files import PathLike, replacing
from bayescbm.version import __version__

FORMAT_VERSION = 3
_ATTRS = ("time_unit", LOGS, REPAIRS)


class _Seen(threading.local):
    """The digest of each file, as this thread last read or wrote it."""

    def __init__(self) -> None:
        self.digests: dict[Path, str] = {}


_SEEN = _Seen()


def write(fit: Mapping[str, Any], path: PathLike) -> None:
    """Write the fields of a fit atomically."""
    header, groups = _packed(fit)
    text = json.dumps(header, default=str)
    attrs = {
        "format_version": FORMAT_VERSION,
        "bayescbm_version": __version__,
        "header": text,
        "sha256": _digest(text, _arrays(groups)),
    }
    image = _in_netcdf(xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups))
    with replacing(path) as scratch:
        _refuse_to_undo_an_update(Path(path), json.loads(text)["past"])
        scratch.write_bytes(image)
    _SEEN.digests[Path(path).resolve()] = str(attrs["sha256"])


def _in_netcdf(tree: xr.DataTree) -> bytes:
    """Lay the file out in memory, since HDF5 crashes the process if a write to the disk fails."""
    image = io.BytesIO()
    # `to_netcdf` would ask any Dask cluster for a lock, which needs the name of a file.
    with H5NetCDFStore.open(image, mode="w", lock=False) as root:
        for node in tree.subtree:
            store = root if node is tree else root.get_child_store(node.path)
            node.to_dataset(inherit=False).dump_to_store(store)
    return image.getvalue()


def _refuse_to_undo_an_update(file: Path, past: list[list[Any]]) -> None:
    """Refuse to save an update over another of the same fit, which came since it was opened."""
    import h5py

    if not past or (seen := _SEEN.digests.get(file.resolve())) is None:
        return
    try:
        with h5py.File(file) as saved:
            digest, theirs = saved.attrs["sha256"], json.loads(saved.attrs["header"])["past"]
    except (OSError, KeyError, ValueError):  # there is nothing to lose
        return
    if digest != seen and theirs and theirs[0][:3] == past[0][:3]:
        raise DataError(
            f"Another run has updated {file} since this one opened it, and its records would be "
            "lost. Nothing was saved. Open the file again, and repeat this update."
        )


def _packed(fit: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Give the header and the groups. Those of an ensemble hold its members' too."""
    groups = {"posterior": fit["posterior"], "sample_stats": fit["statistics"]}
    header = {name: encode(fit[name]) for name in ("model", "stated", "seed")}
    header |= {name: dict(fit[name]) for name in ("sampling", "notes")}
    header |= {name: fit[name] for name in ("date", "past")}
    header["caveats"] = [caveat.to_dict() for caveat in fit["caveats"]]
    header["findings"] = fit["findings"] and [
        (check, passed, text if passed else as_caveat(text).to_dict())
        for check, passed, text in fit["findings"]
    ]
    header["diagnostics"] = asdict(fit["diagnostics"])
    groups["lives"], header["lives"] = _pack(fit["records"].lives)
    groups["readings"], header["readings"] = _pack(fit["records"].readings)
    for name in ("lives", "readings") if fit["unscreened"] else ():
        groups[f"unscreened_{name}"], header[f"unscreened_{name}"] = _pack(
            vars(fit["unscreened"])[name]
        )
    if "members" in fit:
        groups["held_out"], header["held_out"] = _pack(fit["held_out"])
        header["members"] = {}
        for at, (name, member) in enumerate(fit["members"].items()):
            header["members"][name], own = _packed(vars(member))
            groups |= {f"member_{at}_{key}": group for key, group in own.items()}
    return header, groups


def read(path: PathLike, family: Callable[[str], type[Description]]) -> dict[str, Any]:
    """Give back the fields of a fit, whose model's class `family` finds by name."""
    file = Path(path)
    if not file.is_file():
        raise DataError(f"There is no saved fit at {file}. Check the path.")
    damaged = DataError(
        f"{file.name} is damaged, or is not a fit saved by bayescbm. "
        "Restore it from a copy, or fit the data again."
    )
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
            attrs = dict(tree.attrs)
            found = int(attrs["format_version"])
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise damaged from error
    if found > FORMAT_VERSION:
        raise DataError(
            f"{file.name} has format version {found}, which is newer than this release of "
            f"bayescbm reads ({FORMAT_VERSION}). Upgrade bayescbm."
        )
    if attrs.get("sha256") != _digest(str(attrs.get("header")), _arrays(groups)):
        raise damaged
    _SEEN.digests[file.resolve()] = attrs["sha256"]
    header = upgraded(json.loads(attrs["header"]), found)
    try:
        return _fields(header, groups, family)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{file.name} holds a model that this release does not know: {error} "
            f"It was saved by bayescbm {attrs.get('bayescbm_version')}."
        ) from error


def notes_of(path: PathLike) -> dict[str, Any]:
    """Give the notes of a saved fit far sooner than opening it would. A damaged file has none."""
    import h5py

    def values(group: h5py.Group) -> Iterator[tuple[str, np.ndarray]]:
        for name, x in group.items():
            if not x.attrs.get("NAME", b"").startswith(b"This is a netCDF dimension but not"):
                yield name, np.asarray((x.asstr() if x.dtype.kind == "O" else x)[()])

    with suppress(Exception), h5py.File(path) as file:
        header, arrays = file.attrs["header"], {name: dict(values(x)) for name, x in file.items()}
        if file.attrs["sha256"] == _digest(header, arrays):
            return json.loads(header)["notes"]
    return {}


def _fields(
    header: dict[str, Any],
    groups: dict[str, xr.Dataset],
    family: Callable[[str], type[Description]],
) -> dict[str, Any]:
    ensemble: dict[str, Any] = {}
    if "members" in header:
        ensemble = {"held_out": _unpack(groups["held_out"], header["held_out"]), "members": {}}
        for at, (name, own) in enumerate(header["members"].items()):
            prefix = f"member_{at}_"
            part = {x.removeprefix(prefix): groups[x] for x in groups if x.startswith(prefix)}
            ensemble["members"][name] = _fields(own, part, family)

    def records(prefix: str) -> Records:
        return Records(
            *(_unpack(groups[prefix + x], header[prefix + x]) for x in ("lives", "readings"))
        )

    return {
        **ensemble,
        "model": decode(header["model"], family),
        "stated": decode(header["stated"], family),
        "records": records(""),
        "unscreened": records("unscreened_") if "unscreened_lives" in header else None,
        "posterior": groups["posterior"].drop_encoding(),
        "statistics": groups["sample_stats"].drop_encoding(),
        "diagnostics": Diagnostics(**header["diagnostics"]),
        "caveats": tuple(Caveat(**parts) for parts in header["caveats"]),
        "findings": None
        if header["findings"] is None
        else tuple(
            Finding(check, ok, x if ok else Caveat(**x)) for check, ok, x in header["findings"]
        ),
        "past": tuple(Entry(date, Counts(*n), *rest) for date, n, *rest in header["past"]),
    } | {name: header[name] for name in ("seed", "sampling", "notes", "date")}


def _pack(table: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    """Store columns by position, and text as codes into JSON labels, so that any name is safe."""
    arrays, columns = {}, []
    for position, (name, cells) in enumerate(table.items()):
        column = {"name": name, "dtype": str(cells.dtype)}
        if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf":
            values = cells.to_numpy()
        else:
            values, labels = pd.factorize(cells)
            column["labels"] = encode(labels.tolist())
        arrays[f"column_{position}"] = ("row", values)
        columns.append(column)
    return xr.Dataset(arrays), {"columns": columns} | {key: table.attrs.get(key) for key in _ATTRS}


def _unpack(arrays: xr.Dataset, layout: dict[str, Any]) -> pd.DataFrame:
    columns = {}
    for position, column in enumerate(layout["columns"]):
        values = arrays[f"column_{position}"].to_numpy()
        if "labels" in column:
            values = np.array([*column["labels"], None], dtype=object)[values]
        columns[column["name"]] = pd.Series(values, dtype=values.dtype).astype(column["dtype"])
    table = pd.DataFrame(columns)
    table.attrs = {key: layout[key] for key in _ATTRS if layout.get(key)}
    return table


def _arrays(groups: dict[str, xr.Dataset]) -> dict[str, dict[str, np.ndarray]]:
    return {
        group: {str(name): x.to_numpy() for name, x in data.variables.items()}
        for group, data in groups.items()
    }


def _digest(header: str, groups: dict[str, dict[str, np.ndarray]]) -> str:
    """Hash the contents, because HDF5 does not notice a changed number."""
    digest = hashlib.sha256(header.encode())
    for group in sorted(groups):
        for name, values in sorted(groups[group].items()):
            digest.update(f"{group}/{name}{values.shape}".encode())
            if values.dtype.kind in "biuf":
                digest.update(values.astype("<f8").tobytes())
            else:
                digest.update(json.dumps(values.astype(str).tolist()).encode())
    return digest.hexdigest()
