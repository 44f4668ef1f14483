"""The CPU back end: points along the last axis, and kernels as few routines."""

import math
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxmal.core.derived import LARGE_STATE
from jaxmal.engine.backends.batch_last import Mapper, map_last
from jaxmal.engine.backends.program import Options, Program
from jaxmal.engine.backends.routines import Routines, Scope
from jaxmal.engine.backends.vector_maths import VectorMapper
from jaxmal.engine.methods import Method

_OPTIONS: Options = {
    "xla_backend_optimization_level": 2,  # As fast to run as 3, and quicker to compile.
    "xla_cpu_prefer_vector_width": 512,
    # Colab's XLA lacks this one, and would refuse them all.
    **({"xla_cpu_experimental_ynn_fusion_type": ""} if jax.__version_info__ >= (0, 8) else {}),
}
_BRIEF: Options = {
    "xla_backend_optimization_level": 0,
    # Unoptimised code is quicker to emit in one piece, and by the older emitters while XLA has them.
    "xla_cpu_parallel_codegen_split_count": 1,
    **({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}),
}
#: Updates states in place. A reverse pass gains nothing by it, and can take thrice as long to compile.
_IN_PLACE = "xla_cpu_copy_insertion_use_region_analysis"
#: Within a user's `jit`, nothing can fall back if XLA refuses a routine. So an XLA that has not been
#: tested gets none there, and the others only reductions far below the 4,096 that go to a library.
_FIRST_UNTESTED = (0, 13)
_LARGEST_REDUCTION_WITHOUT_OPTIONS = 1024


def over_points(program: Program) -> Callable[..., PyTree]:
    is_large = program.state_size > LARGE_STATE
    mapper = VectorMapper if is_large and program.mapped and not program.reverses else Mapper
    function = map_last(program.function, program.mapped, mapper)
    if program.is_brief:
        return function if program.mapped else program.function
    if program.is_inlined and jax.__version_info__ >= _FIRST_UNTESTED:
        return function
    if is_large:
        # Large arrays gain nothing by a routine, which takes twice as long to compile.
        scope = Scope.SMALL_LOOPS
    else:
        scope = Scope.LONG_LOOPS if program.reverses or program.is_inlined else Scope.WHOLE
    largest_reduction = _LARGEST_REDUCTION_WITHOUT_OPTIONS if program.is_inlined else math.inf
    return Routines(scope, largest_reduction).of(function)


def options(program: Program) -> Options:
    return {**_OPTIONS, _IN_PLACE: not program.reverses, **(_BRIEF if program.is_brief else {})}


def adapted(method: Method) -> Method:
    return method
