"""The CPU back end: points along the last axis, and kernels as few routines."""

import jax

from jaxmal.core.derived import LARGE_STATE
from jaxmal.engine.backends.batch_last import Mapper, map_last
from jaxmal.engine.backends.program import Program
from jaxmal.engine.backends.routines import in_routines, long_loops, small_loops, whole
from jaxmal.engine.backends.vector_maths import VectorMapper
from jaxmal.engine.methods import Method

_OPTIONS = {
    "xla_backend_optimization_level": 2,  # As fast to run as 3, and quicker to compile.
    "xla_cpu_prefer_vector_width": 512,
    # Colab's XLA lacks this one, and would refuse them all.
    **({"xla_cpu_experimental_ynn_fusion_type": ""} if jax.__version_info__ >= (0, 8) else {}),
}
#: Updates states in place. A reverse pass gains nothing by it, and can take thrice as long to compile.
_IN_PLACE = "xla_cpu_copy_insertion_use_region_analysis"


def jitted(program: Program) -> jax.stages.Wrapped:
    is_large = program.state_size > LARGE_STATE and not program.reverses
    mapper = VectorMapper if is_large and program.mapped else Mapper
    # Large arrays gain nothing by a routine, which takes twice as long to compile.
    parts = long_loops if program.reverses else small_loops if is_large else whole
    function = in_routines(map_last(program.function, program.mapped, mapper), parts)
    options = {**_OPTIONS, _IN_PLACE: not program.reverses}
    # With every argument kept, a saved kernel is called like any other of its shapes.
    return jax.jit(function, keep_unused=True, compiler_options=options)


def adapted(method: Method) -> Method:
    return method
