"""Where a sweep's results gather: in memory, or in a Zarr store that survives a kill.

A block's outcomes are written first and its status last. Files can be cut short, lost or damaged,
so each block is read and checked before it counts, and any other is solved again. Nothing is
linked, renamed or locked, since Drive and mounted buckets lack one or more of those.
"""

import asyncio
import shutil
import tomllib
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxmal.batches.blocks import Box, Job, box_shape, boxes
from jaxmal.batches.names import from_stored_names, status_names, stored_name
from jaxmal.batches.points import LABEL, Points
from jaxmal.batches.retries import Readings
from jaxmal.core.declarations import Setting, declarations
from jaxmal.core.model import MODEL_CLASSES
from jaxmal.core.paths import flatten_keys
from jaxmal.engine.check import OK, STATUS_NAMES
from jaxmal.errors import InputError

STORE_FORMAT = 1
PENDING = -1
#: A store with more points than this is read from disk as it is used, and not all at once.
LARGE = 5_000_000
_BLOCKS_CONFIRMED = 8
_POINTS_CONFIRMED = 32
#: A file that marks a store while it is made or deleted. What lies beside it is of no use.
_UNFINISHED = "jaxmal-unfinished"
Attributes = dict[str, Any]


def _labelled(result: xr.Dataset, codes: np.ndarray) -> xr.Dataset:
    result["status"] = result["status"].dims, status_names(codes, (*STATUS_NAMES, "pending"))
    return result.assign_attrs(failed=int((codes != OK).sum()))


def _read(arrays: list[Any], status: Any, box: Box) -> list[np.ndarray] | None:
    """Read a block's outcomes and then its status; give None unless all are there and undamaged."""
    try:
        if ((codes := status[box]) == PENDING).any():
            return None
        outcomes = [array[box] for array in arrays]
    except (ValueError, RuntimeError):
        return None
    # A lost file reads as NaN, which no point that is OK has.
    if any(np.isnan(outcome[codes == OK]).any() for outcome in outcomes):
        return None
    return [*outcomes, codes]


def _checksum(coordinates: Iterable[np.ndarray]) -> int:
    parts = (
        "\0".join(column).encode() if column.dtype == object else column.astype("<f8").tobytes()
        for column in coordinates
    )
    return zlib.crc32(b"".join(parts))


def _folder(path: Path) -> Any:
    from zarr.storage import LocalStore

    def write(file: Path, content: bytes) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)

    class Folder(LocalStore):
        """Zarr's own renames each file into place, or makes a hard link to it."""

        async def set(self, key: str, value: Any) -> None:
            await asyncio.to_thread(write, self.root / key, value.to_bytes())

        async def set_if_not_exists(self, key: str, value: Any) -> None:
            if not await self.exists(key):
                await self.set(key, value)

    return Folder(path)


def _clear(path: Path) -> None:
    """Leave a folder with nothing but the mark, so that a kill leaves no half of a store."""
    path.mkdir(parents=True, exist_ok=True)
    (path / _UNFINISHED).write_bytes(b"")
    for entry in list(path.iterdir()):
        if entry.is_dir():
            shutil.rmtree(entry)
        elif entry.name != _UNFINISHED:
            entry.unlink()


def delete_store(path: Path) -> None:
    _clear(path)
    shutil.rmtree(path)


class Memory:
    """Results in memory. `outcomes` gives the attributes of each, and `attributes` those of the whole."""

    def __init__(
        self,
        where: Points,
        block: tuple[int, ...],
        outcomes: dict[str, Attributes],
        attributes: Attributes,
    ) -> None:
        self.where = where
        self.block = block
        self.outcomes = outcomes
        self.attributes = attributes
        self.arrays, self.status = self._allocate()

    def _allocate(self) -> tuple[list[Any], Any]:
        arrays = [np.empty(self.where.shape) for _ in self.outcomes]
        return arrays, np.full(self.where.shape, PENDING, np.int8)

    def is_done(self, box: Box) -> bool:
        return _read(self.arrays, self.status, box) is not None

    def write(self, box: Box, readings: Readings) -> None:
        values, status = readings
        for array, column in zip([*self.arrays, self.status], [*values.T, status], strict=True):
            array[box] = column.reshape(box_shape(box))

    def result(self) -> xr.Dataset:
        pairs = zip(self.outcomes.items(), self.arrays, strict=True)
        variables = {
            name: self.where.variable(array, **attributes) for (name, attributes), array in pairs
        }
        variables["status"] = self.where.variable(self.status)
        return _labelled(
            xr.Dataset(variables, self.where.coordinates(), self.attributes), self.status
        )


class Store(Memory):
    """Results on disk. It goes on from an earlier store of the same sweep, and refuses any other."""

    def __init__(self, path: Path, *sweep: Any) -> None:
        self.path = path
        super().__init__(*sweep)

    def _allocate(self) -> tuple[list[Any], Any]:
        import zarr

        is_empty = not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir()))
        if is_empty or (self.path / _UNFINISHED).exists():
            _clear(self.path)
            self._create()
            (self.path / _UNFINISHED).unlink()
        self._check(_open(self.path))
        group: Any = zarr.open_group(_folder(self.path), mode="r+")
        self.block = group["status"].chunks
        return [group[stored_name(name)] for name in self.outcomes], group["status"]

    def _create(self) -> None:
        import zarr
        from zarr.codecs import Crc32cCodec

        where = self.where
        dimensions = list(map(stored_name, where.dimensions))
        bookkeeping = {
            "store_format": STORE_FORMAT,
            "paths": list(where.paths),
            "outcomes": list(self.outcomes),
            "points_checksum": _checksum(column for _, column, _ in where.coordinates().values()),
        }
        group = zarr.create_group(
            _folder(self.path), zarr_format=3, attributes=self.attributes | bookkeeping
        )
        for path, (dimension, column, attributes) in where.coordinates().items():
            group.create_array(
                stored_name(path),
                shape=column.shape,
                dtype=str if column.dtype == object else float,
                dimension_names=[stored_name(dimension)],
                attributes=attributes,
            )[:] = column
        layout: Any = {
            "shape": where.shape,
            "chunks": self.block,
            "dimension_names": dimensions,
            "compressors": Crc32cCodec(),
        }
        for name, attributes in self.outcomes.items():
            group.create_array(
                stored_name(name),
                dtype=float,
                fill_value=np.nan,
                attributes=attributes,
                **layout,
            )
        meanings: Any = {
            "flag_values": [PENDING, *range(3)],
            "flag_meanings": " ".join(("pending", *STATUS_NAMES)),
        }
        group.create_array(
            "status", dtype="int8", fill_value=PENDING, attributes=meanings, **layout
        )

    def _check(self, stored: xr.Dataset) -> None:
        where = self.where
        held = _coordinates(stored)
        wanted = where.coordinates()
        same_points = (
            list(held) == list(wanted)
            and stored["status"].dims == where.dimensions
            and all(np.array_equal(held[name], column) for name, (_, column, _) in wanted.items())
        )
        same_scenario = _values(stored.attrs) == _values(self.attributes)
        if not same_scenario:
            raise self._refusal("another scenario")
        if not same_points:
            raise self._refusal("other points")
        if stored.attrs["outcomes"] != list(self.outcomes):
            raise self._refusal("other outcomes")

    def confirm(self, job: Job, done: list[Box]) -> None:
        """Solve some finished points again, since a scenario does not hold its model's code."""
        random = np.random.default_rng(0)
        values = []
        stored = []
        for box in (done[at] for at in random.permutation(len(done))[:_BLOCKS_CONFIRMED]):
            rows = random.permutation(np.flatnonzero(self.status[box] == OK))[:_POINTS_CONFIRMED]
            values.append(job.values(box)[rows])
            stored.append(np.stack([array[box].ravel()[rows] for array in self.arrays], axis=1))
        if not sum(map(len, values)):
            return
        again, _ = job.solve(np.concatenate(values))
        allowed = 10 * job.model.solver_tolerance
        if not np.allclose(again, np.concatenate(stored), rtol=allowed, atol=1e-10):
            raise self._refusal("other equations, or an earlier jaxmal's")

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"The store {self.path} holds a sweep of {what}, and is left as it is. "
            "Finish that sweep, delete the store, or write this one elsewhere."
        )

    def result(self) -> xr.Dataset:
        return open_store(self.path)


def _values(attributes: Attributes) -> Any:
    """Read a scenario's model and values. A setting newer than the scenario is as `load` gives it."""
    scenario = tomllib.loads(attributes["scenario"])
    model_class = MODEL_CLASSES.get(scenario["model"])
    settings = flatten_keys(scenario["settings"])
    if model_class and scenario.get("format", 1) < 3:
        settings = {**model_class._before_format_3, **settings}
    if model_class:
        for path, declaration in declarations(model_class).items():
            if isinstance(declaration, Setting):
                settings.setdefault(path, declaration.default)
    return scenario["model"], settings, scenario.get("parameters")


def _open(path: Path) -> xr.Dataset:
    if (path / _UNFINISHED).exists():
        raise InputError(f"The store {path} was cut off, and holds no points. Run its sweep again.")
    try:
        stored = xr.open_dataset(
            path, engine="zarr", consolidated=False, cache=False, decode_timedelta=False
        )
        version = stored.attrs["store_format"]
    except (OSError, KeyError, ValueError, RuntimeError):
        raise InputError(f"{path} is not a jaxmal sweep store. Give another path.") from None
    if version > STORE_FORMAT:
        raise InputError(f"{path} has store format {version}. Upgrade jaxmal to read it.")
    stored = from_stored_names(stored)
    if not _is_intact(stored):
        raise InputError(
            f"The store {path} has lost files that say what it holds. Copy it again, or delete it "
            "and run its sweep anew."
        )
    return stored


def stored_outcomes(path: Path) -> list[str]:
    """List the outcomes of the store at `path`, if there is one that can be read."""
    try:
        return list(_open(path).attrs["outcomes"])
    except InputError:
        return []


def _is_intact(stored: xr.Dataset) -> bool:
    try:
        points = [axis.values for axis in _coordinates(stored).values()]
        dimensions = [stored[name].dims for name in (*stored.attrs["outcomes"], "status")][-1]
    except (KeyError, ValueError, RuntimeError):
        return False
    if "points_checksum" in stored.attrs:
        return stored.attrs["points_checksum"] == _checksum(points)
    # A lost axis reads as zeros, and no grid has a value twice.
    return dimensions == ("point",) or all(len(np.unique(axis)) == len(axis) for axis in points)


def _coordinates(stored: xr.Dataset) -> dict[str, xr.Variable]:
    coordinates = {path: stored[path].variable for path in stored.attrs["paths"]}
    if LABEL in stored.variables and LABEL not in (*coordinates, *stored.attrs["outcomes"]):
        return {LABEL: xr.Variable("point", stored[LABEL].values.astype(object)), **coordinates}
    return coordinates


def open_store(path: Path) -> xr.Dataset:
    """Open a store as the result of its sweep. Unsolved or lost points are ``pending``."""
    import zarr

    stored = _open(path)
    outcomes = stored.attrs["outcomes"]
    bookkeeping = ("store_format", "paths", "outcomes", "points_checksum")
    attributes = {k: v for k, v in stored.attrs.items() if k not in bookkeeping}
    variables = {name: stored[name].variable for name in (*outcomes, "status")}
    result = xr.Dataset(variables, _coordinates(stored), attributes).drop_encoding()
    group: Any = zarr.open_group(path, mode="r")
    arrays = [group[stored_name(name)] for name in outcomes]
    status = group["status"]
    codes = np.full(status.shape, PENDING, np.int8)
    loaded = {} if codes.size > LARGE else {name: np.full(codes.shape, np.nan) for name in outcomes}
    for box in boxes(status.shape, status.chunks):
        if block := _read(arrays, status, box):
            codes[box] = block[-1]
            for values, read in zip(loaded.values(), block, strict=False):
                values[box] = read
    result = result.assign({name: result[name].variable.copy(data=v) for name, v in loaded.items()})
    result = _labelled(result, codes)
    return result if codes.size > LARGE else result.load()
