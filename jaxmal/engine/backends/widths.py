"""How many points a device solves in one call."""

import numpy as np
from jax import Device

from jaxmal.core.derived import LARGE_STATE

#: A guess that covers registers and saved rows. A chunk that proves too large is halved.
_BYTES_A_STATE_NUMBER = 4096
#: For each step that reverse mode keeps, with its check. `assembly` compiles to 39.
_BYTES_A_KEPT_NUMBER = 48
#: Below this a GPU is mostly idle, so that narrower chunks would only add shapes to compile.
_NARROWEST_ON_A_GPU = 64
_FEW = 8


def width_on_cpu(state_size: int, points: int) -> int:
    if state_size > LARGE_STATE:
        # One such point fills the vector units alone, so a few are not padded to a chunk.
        return 16 if points > 4 else 1
    # Wide enough to fill the vector units, and narrow enough to stay in the fastest cache.
    if state_size <= 64:
        return 64
    # Padding a few points to a chunk would be enough work to have their kernel optimised.
    return 32 if points > _FEW else _FEW


def width_on_gpu(state_size: int, points: int, kept_steps: float, device: Device) -> int:
    """Take all the points at once, if the memory allows."""
    memory = (device.memory_stats() or {}).get("bytes_limit", 4e9)
    bytes_per_point = state_size * (_BYTES_A_STATE_NUMBER + kept_steps * _BYTES_A_KEPT_NUMBER)
    fitting = max(memory / 2 / bytes_per_point, 1)
    # Powers of two, so that few shapes are ever compiled.
    enough = np.ceil(np.log2(max(points, _NARROWEST_ON_A_GPU)))
    return 2 ** int(min(np.floor(np.log2(fitting)), enough, 17))
