"""Where a sweep's results gather: in memory, or in a Zarr store that survives a kill.

A block's outcomes are written first and its status last, each file by a rename. So a block whose
status is there is whole, and any other is solved again.
"""

import os
import shutil
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxmal.analysis.labels import from_stored_names, status_names, stored_name
from jaxmal.batches.blocks import Box, Job, box_shape
from jaxmal.batches.points import LABEL, Points
from jaxmal.batches.retries import Readings
from jaxmal.engine.check import OK, STATUS_NAMES
from jaxmal.errors import InputError

STORE_FORMAT = 1
PENDING = -1
#: A store with more points than this is read from disk as it is used, and not all at once.
LARGE = 5_000_000
_BLOCKS_CONFIRMED, _POINTS_CONFIRMED = 8, 32
Attributes = dict[str, Any]


def _labelled(result: xr.Dataset, codes: np.ndarray) -> xr.Dataset:
    result["status"] = result["status"].dims, status_names(codes, (*STATUS_NAMES, "pending"))
    return result.assign_attrs(failed=int((codes != OK).sum()))


class Memory:
    """`outcomes` gives the attributes of each, and `attributes` those of the whole."""

    def __init__(
        self,
        where: Points,
        block: tuple[int, ...],
        outcomes: dict[str, Attributes],
        attributes: Attributes,
    ) -> None:
        self.where, self.block, self.outcomes, self.attributes = where, block, outcomes, attributes
        self.arrays, self.status = self._allocate()

    def _allocate(self) -> tuple[list[Any], Any]:
        return [np.empty(self.where.shape) for _ in self.outcomes], np.full(
            self.where.shape, PENDING, np.int8
        )

    def is_done(self, box: Box) -> bool:
        return bool((self.status[box] != PENDING).all())

    def write(self, box: Box, readings: Readings) -> None:
        for array, column in zip(
            [*self.arrays, self.status], [*readings[0].T, readings[1]], strict=True
        ):
            array[box] = column.reshape(box_shape(box))

    def result(self) -> xr.Dataset:
        pairs = zip(self.outcomes.items(), self.arrays, strict=True)
        variables = {name: self.where.variable(array, **own) for (name, own), array in pairs}
        variables["status"] = self.where.variable(self.status)
        return _labelled(
            xr.Dataset(variables, self.where.coordinates(), self.attributes), self.status
        )


class Store(Memory):
    """The same on disk. It goes on from an earlier store of the same sweep, and refuses any other."""

    def __init__(self, path: Path, *sweep: Any) -> None:
        self.path = path
        super().__init__(*sweep)

    def _allocate(self) -> tuple[list[Any], Any]:
        import zarr

        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            self._create()
        self._check(_open(self.path))
        group: Any = zarr.open_group(self.path, mode="r+")
        self.block = group["status"].chunks
        return [group[stored_name(name)] for name in self.outcomes], group["status"]

    def _create(self) -> None:
        import zarr

        where, dimensions = self.where, list(map(stored_name, self.where.dimensions))
        self.path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=self.path.parent))
        try:
            order = {
                "store_format": STORE_FORMAT,
                "paths": list(where.paths),
                "outcomes": list(self.outcomes),
            }
            group = zarr.create_group(
                scratch / "store", zarr_format=3, attributes=self.attributes | order
            )
            for path, (dimension, column, own) in where.coordinates().items():
                group.create_array(
                    stored_name(path),
                    shape=column.shape,
                    dtype=str if column.dtype == object else float,
                    dimension_names=[stored_name(dimension)],
                    attributes=own,
                )[:] = column
            layout: Any = {
                "shape": where.shape,
                "chunks": self.block,
                "dimension_names": dimensions,
            }
            for name, own in self.outcomes.items():
                group.create_array(
                    stored_name(name),
                    dtype=float,
                    fill_value=np.nan,
                    compressors=None,
                    attributes=own,
                    **layout,
                )
            meanings: Any = {
                "flag_values": [PENDING, *range(3)],
                "flag_meanings": " ".join(("pending", *STATUS_NAMES)),
            }
            group.create_array(
                "status", dtype="int8", fill_value=PENDING, attributes=meanings, **layout
            )
            os.replace(scratch / "store", self.path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _check(self, stored: xr.Dataset) -> None:
        def values(attributes: Attributes) -> Any:
            scenario = tomllib.loads(attributes["scenario"])
            return [scenario.get(part) for part in ("model", "settings", "parameters")]

        where = self.where
        held, wanted = _coordinates(stored), where.coordinates()
        same_points = (list(held), stored["status"].dims) == (
            list(wanted),
            where.dimensions,
        ) and all(np.array_equal(held[name], column) for name, (_, column, _) in wanted.items())
        for same, what in (
            (values(stored.attrs) == values(self.attributes), "another scenario"),
            (same_points, "other points"),
            (stored.attrs["outcomes"] == list(self.outcomes), "other outcomes"),
        ):
            if not same:
                raise self._refusal(what)

    def confirm(self, job: Job, done: list[Box]) -> None:
        """Solve some finished points again, since a scenario does not hold its model's code."""
        random = np.random.default_rng(0)
        values, stored = [], []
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


def _open(path: Path) -> xr.Dataset:
    try:
        stored = xr.open_dataset(
            path, engine="zarr", consolidated=False, cache=False, decode_timedelta=False
        )
        version = stored.attrs["store_format"]
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is not a jaxmal sweep store. Give another path.") from None
    if version > STORE_FORMAT:
        raise InputError(f"{path} has store format {version}. Upgrade jaxmal to read it.")
    return from_stored_names(stored)


def _coordinates(stored: xr.Dataset) -> dict[str, xr.Variable]:
    found = {path: stored[path].variable for path in stored.attrs["paths"]}
    if LABEL in stored.variables and LABEL not in (*found, *stored.attrs["outcomes"]):
        return {LABEL: xr.Variable("point", stored[LABEL].values.astype(object)), **found}
    return found


def open_store(path: Path) -> xr.Dataset:
    """A store as the result of its sweep. Points that are not yet solved are ``pending``."""
    stored = _open(path)
    outcomes = stored.attrs["outcomes"]
    attributes = {
        k: v for k, v in stored.attrs.items() if k not in ("store_format", "paths", "outcomes")
    }
    variables = {name: stored[name].variable for name in (*outcomes, "status")}
    result = xr.Dataset(variables, _coordinates(stored), attributes).drop_encoding()
    codes = result["status"].values
    result = _labelled(result if codes.size > LARGE else result.load(), codes)
    # A block that was cut off may have some of its outcomes, which do not count yet.
    if codes.size <= LARGE:
        for name in outcomes:
            result[name].values[codes == PENDING] = np.nan
    return result
