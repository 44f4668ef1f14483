"""Spread chunks of points over cores and devices."""

import collections
import itertools
import os
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxmal.batches.unused_gpu import warn_of_unused_gpu
from jaxmal.core.derived import horizon, state_size
from jaxmal.core.model import Model
from jaxmal.engine.backends.choice import takes_wide_chunks
from jaxmal.engine.backends.widths import width_on_cpu, width_on_gpu
from jaxmal.engine.methods import Method
from jaxmal.errors import InputError

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_devices(devices: Sequence[jax.Device] | int | None = None) -> list[jax.Device]:
    """Choose a device for each worker thread: by default every accelerator, or else every core.

    Threads share JAX's one CPU device and still run side by side, so no flag has to be set
    before JAX starts.
    """
    if devices is not None and not isinstance(devices, int):
        if not devices:
            raise InputError("devices is empty. Give JAX devices, or a number of workers.")
        return list(devices)
    if devices is not None and devices < 1:
        raise InputError(f"devices is {devices}. Give 1 or more.")
    warn_of_unused_gpu()
    available = jax.local_devices()
    if devices:
        count = devices
    elif available[0].platform == "cpu":
        count = max(cores(), len(available))
    else:
        count = len(available)
    return list(itertools.islice(itertools.cycle(available), count))


def chunk_width(
    model: Model,
    points: int,
    device: jax.Device,
    method: Method | None = None,
    on_cpu: int | None = None,
) -> int:
    """Choose how many points suit the device in one call."""
    if not takes_wide_chunks(device.platform):
        return on_cpu or width_on_cpu(state_size(model), points)
    kept_steps = 0.0
    if method is not None and method.reversible:
        kept_steps = 2 * method.refinement * method.cells_per_unit * (horizon(model) - model.start)
    return width_on_gpu(state_size(model), points, kept_steps, device)


def padded(rows: np.ndarray, width: int) -> np.ndarray:
    """Repeat the last of `rows` up to `width`, so that every call has one shape."""
    if len(rows) == width:
        return rows
    return np.concatenate([rows, np.repeat(rows[-1:], width - len(rows), axis=0)])


class Workers:
    """Threads that each hold a device. Tasks start in the order they are given."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self._free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in devices:
            self._free.put(device)
        self._pool = ThreadPoolExecutor(len(devices))
        self.count = len(devices)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def submit(self, task: Callable[[jax.Device], T]) -> "Future[T]":
        def run() -> T:
            device = self._free.get()
            try:
                return task(device)
            finally:
                self._free.put(device)

        return self._pool.submit(run)

    def results(self, tasks: Iterable[Callable[[jax.Device], T]]) -> Iterator[T]:
        """Yield each task's result in order, with only a few under way, so that memory stays flat."""
        pending: collections.deque[Future[T]] = collections.deque()
        for task in tasks:
            pending.append(self.submit(task))
            if len(pending) >= 8 * self.count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
