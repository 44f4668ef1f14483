"""The back end for accelerators: points along the last axis, in chunks that follow the memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmal.engine.backends.batch_last import map_last

#: A guess that covers registers and saved rows. A chunk that proves too large is halved.
_BYTES_A_STATE_NUMBER = 4096


def versions(function: Callable[..., Any], mapped: int, reverses: bool) -> list[Any]:
    return [jax.jit(map_last(function, mapped))]


def chunk_width(state_size: int, points: int, device: Any) -> int:
    memory = (device.memory_stats() or {}).get("bytes_limit", 4e9)
    fitting = max(memory / 2 / (state_size * _BYTES_A_STATE_NUMBER), 1)
    # Powers of two, so that few shapes are ever compiled.
    return 2 ** int(min(np.floor(np.log2(fitting)), np.ceil(np.log2(max(points, 1))), 17))
