"""Cut a sweep into blocks, and solve them here or on a Dask cluster.

A block is a run of consecutive points that is also a box in the sweep's shape, so that it is one
chunk of a store. History is shared within a block.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmal.batches.cluster import Block, platform_of, solve_block
from jaxmal.batches.points import Points
from jaxmal.batches.retries import Execution, Readings, Report
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.derived import horizon, state_size
from jaxmal.core.model import Model
from jaxmal.engine.readouts import Outcomes

if TYPE_CHECKING:
    from distributed import Client

Box = tuple[slice, ...]
#: Points in one block, for a CPU.
_FEWEST, _MOST = 256, 131_072
#: State numbers times steps in one block: some seconds of a CPU's work.
_WORK = 2e9
#: In CPUs. It is assumed, and sets only the size of blocks.
_SPEED_OF_A_GPU = 16
#: At least so many, if each can have its fewest points, so that every worker has some.
_BLOCKS_ON_A_CLUSTER = 32


def block_shape(model: Model, where: Points, client: "Client | None") -> tuple[int, ...]:
    """Size blocks for the devices that will solve them: those of `client`'s workers, or else ours."""
    platform = jax.default_backend() if client is None else platform_of(client)
    speed = 1 if platform == "cpu" else _SPEED_OF_A_GPU
    years = (horizon(model) - model.start) / model._clock.year
    work = state_size(model) * years * model.solver_steps_per_year
    size = speed * min(_WORK / work, _MOST)
    if client is not None:
        size = min(size, where.count / _BLOCKS_ON_A_CLUSTER)
    points_left = int(max(size, speed * _FEWEST))
    shape = []
    for length in reversed(where.shape):
        shape.append(max(min(length, points_left), 1))
        points_left //= length
    return tuple(reversed(shape))


def boxes(shape: tuple[int, ...], block: tuple[int, ...]) -> Iterator[Box]:
    runs = (
        [slice(first, min(first + step, length)) for first in range(0, length, step)]
        for length, step in zip(shape, block, strict=True)
    )
    return itertools.product(*runs)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


@dataclasses.dataclass(frozen=True)
class Job:
    """What every block of a sweep is solved with."""

    model: Model
    where: Points
    readout: Outcomes
    execution: Execution

    def values(self, box: Box) -> np.ndarray:
        first = int(np.ravel_multi_index([side.start for side in box], self.where.shape))
        return self.where.block(first, first + math.prod(box_shape(box)))

    def solve(self, values: np.ndarray, report: Report | None = None) -> Readings:
        return solve_batch(
            self.model, self.where.paths, values, self.readout, self.execution, report
        )

    def here(self, todo: Iterable[Box], report: Report) -> Iterator[tuple[Box, Readings]]:
        return ((box, self.solve(self.values(box), report)) for box in todo)

    def on_cluster(
        self, todo: Iterable[Box], client: "Client", report: Report
    ) -> Iterator[tuple[Box, Readings]]:
        """Yield blocks as they finish. Dask gives a lost worker's blocks to the others."""
        from distributed import Future, as_completed

        from jaxmal.batches.packing import pack

        packed_model = pack(self.model)
        execution = dataclasses.replace(self.execution, devices=None)  # Workers choose their own.
        running: dict[Future, Box] = {}
        waiting = iter(todo)
        finished = as_completed(loop=client.loop)

        def top_up() -> None:
            free_slots = 2 * max(sum(client.nthreads().values()), 1) - len(running)
            for box in itertools.islice(waiting, max(free_slots, 0)):
                block = Block(
                    packed_model, self.where.paths, self.values(box), self.readout, execution
                )
                future = client.submit(solve_block, block, pure=False)
                running[future] = box
                finished.add(future)

        try:
            top_up()
            for future in finished:
                box = running.pop(future)
                readings = future.result()
                top_up()
                report(len(readings[1]))
                yield box, readings
        finally:
            client.cancel(list(running))
