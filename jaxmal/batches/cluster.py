"""What a Dask worker does: choose its devices, and solve a block on them."""

import dataclasses
import itertools
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxmal.batches.retries import Execution, Readings
from jaxmal.batches.sweeping import solve_batch
from jaxmal.engine.readouts import Outcomes
from jaxmal.errors import InputError
from jaxmal.version import __version__

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_this_thread = threading.local()
_thread_numbers = itertools.count()


class Block:
    """A worker's task. Dask would search a tuple or a dataclass for tasks, and rebuild it."""

    def __init__(
        self,
        packed_model: tuple[bytes, list[np.ndarray]],
        paths: tuple[str, ...],
        values: np.ndarray,
        readout: Outcomes,
        execution: Execution,
    ) -> None:
        self.version = __version__
        self.packed_model = packed_model
        self.paths = paths
        self.values = values
        self.readout = readout
        self.execution = execution


def solve_block(block: Block) -> Readings:
    from jaxmal.batches.packing import unpack

    if block.version != __version__:
        raise InputError(
            f"A worker has jaxmal {__version__}, and this is {block.version}. "
            "Install the same on both."
        )
    devices = _devices_of_this_thread()
    execution = dataclasses.replace(block.execution, devices=devices)
    # Small kernels, as that which finds the shared history, run on the default device.
    with jax.default_device(devices[0]):
        model = unpack(*block.packed_model)
        return solve_batch(model, block.paths, block.values, block.readout, execution)


def share_of(devices: Sequence[T], rank: int, takers: int) -> list[T]:
    """Deal `devices` among `takers`. Two have the same one only where there are too few."""
    return list(devices[rank % len(devices) :: takers])


def _devices_of_this_thread() -> list[jax.Device]:
    """Deal a node's devices among its workers, and a worker's among its threads."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    devices = jax.local_devices()
    if len(devices) == 1:
        return devices
    worker = get_worker()
    threads_by_worker = get_client().nthreads()
    node = get_address_host(worker.address)
    neighbours = sorted(
        address for address in threads_by_worker if get_address_host(address) == node
    )
    of_worker = share_of(devices, neighbours.index(worker.address), len(neighbours))
    if not hasattr(_this_thread, "number"):
        _this_thread.number = next(_thread_numbers)
    threads = threads_by_worker[worker.address]
    return share_of(of_worker, _this_thread.number % threads, threads)


def _platform() -> str:
    return jax.default_backend()


def platform_of(client: "Client") -> str:
    """Find the platform of the workers' devices; ``cpu`` if any of them has no accelerator."""
    # A task waits for the first worker, where `run` asks only those that are there.
    platforms = {client.submit(_platform, pure=False).result(), *client.run(_platform).values()}
    return "cpu" if "cpu" in platforms else platforms.pop()
