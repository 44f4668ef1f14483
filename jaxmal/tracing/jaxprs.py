"""Reading the record that JAX makes of a function: its jaxpr."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

import jax.extend.core
from jaxtyping import PyTree

from jaxmal.core.fallback import or_plainly

#: Operations that act on each element by itself.
ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos digamma div eq eq_to exp exp2
    expm1 floor ge gt integer_pow is_finite le le_to lgamma log log1p logistic lt lt_to max min mul
    ne neg not one_minus_square or pow reduce_precision rem round rsqrt select_n shift_right_logical
    sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
#: Operations that call a jaxpr as a plain function, under the names that versions of JAX give them.
CALLS = frozenset(
    """call_hi_primitive checkpoint closed_call custom_jvp_call custom_vjp_call eval_jaxpr jit
    remat2""".split()  # noqa: SIM905
)
JAXPRS = jax.extend.core.Jaxpr, jax.extend.core.ClosedJaxpr
#: What a reader knows of a variable: its array, its arrays over a batch, or a fact about it.
Value: TypeAlias = PyTree
Params = dict[str, Any]


class Variable(Protocol):
    """An operand or a result of an equation."""

    #: Its shape and its type of number.
    aval: jax.ShapeDtypeStruct


class Equation(Protocol):
    """One operation of a jaxpr. These are the members that every supported version of JAX has."""

    primitive: jax.extend.core.Primitive
    params: Params
    invars: list[Variable]
    outvars: list[Variable]


#: From an equation and what is known of its operands, what is known of its results.
Rule = Callable[[Equation, list[Value]], Sequence[Value]]


@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A jaxpr with the values of its constants, which may be traced."""

    jaxpr: Any
    consts: Sequence[Value]

    def __call__(self, *operands: Value) -> list[Value]:
        return interpret(self, operands, lambda equation, values: apply(equation, *values))


def called(equation: Equation) -> Any:
    """Return the jaxpr that `equation` calls as a plain function, or None."""
    if equation.primitive.name not in CALLS:
        return None
    if equation.primitive.name == "call_hi_primitive":
        # JAX's coming form of `checkpoint` and `custom_jvp` holds an object, which JAX can expand.
        operands = (atom.aval for atom in equation.invars)
        return jax.jit(functools.partial(apply, equation)).trace(*operands).lojax.jaxpr
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def inner_jaxprs(equation: Equation) -> list[Any]:
    """List the jaxprs that `equation` calls, loops over or chooses from."""
    if inner := called(equation):
        return [inner]
    values = jax.tree.leaves(list(equation.params.values()))
    return [value for value in values if isinstance(value, JAXPRS)]


def interpret(
    closed: Any,
    inputs: Sequence[Value],
    rule: Rule,
    constant: Callable[[Value], Value] = lambda x: x,
) -> list[Value]:
    """Evaluate a jaxpr by `rule`, where `constant` says what is known of a constant."""
    jaxpr = getattr(closed, "jaxpr", closed)
    arguments = [*map(constant, getattr(closed, "consts", ())), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Variable) -> Value:
        return constant(atom.val) if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(equation: Equation, *operands: Value, **changed: Any) -> list[Value]:
    """Apply an equation's primitive to `operands`, with any of its parameters `changed`."""
    params = equation.primitive.get_bind_params(equation.params | changed)
    # Older versions of JAX give the functions that it calls apart from the rest.
    functions, params = params if isinstance(params, tuple) else ((), params)
    result = equation.primitive.bind(*functions, *operands, **params)
    return list(result) if equation.primitive.multiple_results else [result]


def variables(atoms: Sequence[Variable]) -> list[Variable]:
    """Drop the literals from `atoms`."""
    return [atom for atom in atoms if not isinstance(atom, jax.extend.core.Literal)]


def evaluated(
    equations: Sequence[Equation], known: dict[Variable, Value], wanted: Sequence[Variable]
) -> list[Value]:
    """Evaluate `equations`, adding their results to `known`, and return the values of `wanted`."""

    def read(atom: Variable) -> Value:
        return atom.val if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for equation in equations:
        results = apply(equation, *map(read, equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, wanted))


def needed(
    equations: Sequence[Equation], wanted: Sequence[Variable], belongs: Callable[[Equation], bool]
) -> tuple[list[Equation], list[Variable]]:
    """Find the equations that lead to `wanted` and that `belongs` accepts, and the inputs they need."""
    missing = dict.fromkeys(variables(wanted))
    kept = []
    for equation in reversed(equations):
        if any(variable in missing for variable in equation.outvars) and belongs(equation):
            kept.append(equation)
            for variable in equation.outvars:
                missing.pop(variable, None)
            missing |= dict.fromkeys(variables(equation.invars))
    return kept[::-1], list(missing)


def operations(equations: Sequence[Equation]) -> Iterator[Equation]:
    """Yield `equations`, and those within them at any depth."""
    for equation in equations:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from operations(inner.eqns)


def scan_sizes(params: Params) -> tuple[int, int]:
    """Count a scan's operands that are constants, and those after them that are its carry."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # As later versions of JAX say it.
    return len(constants), len(carry)


def dependent(closed: Any, marked: Sequence[bool]) -> list[bool]:
    """Say which results of a jaxpr may depend on the `marked` arguments."""
    return interpret(closed, marked, depends_on, lambda _: False)


def may_depend(function: Callable[[Value], PyTree], argument: Value) -> PyTree:
    """Say for each array of ``function(argument)`` whether it may depend on that one array."""

    def from_jaxpr() -> PyTree:
        closed, results = jax.make_jaxpr(function, return_shape=True)(argument)
        return jax.tree.unflatten(jax.tree.structure(results), dependent(closed, [True]))

    return or_plainly(
        from_jaxpr, lambda: jax.tree.map(lambda _: True, jax.eval_shape(function, argument))
    )


def carried(body: Any, before: list[bool], carry: list[bool], after: list[bool]) -> list[bool]:
    """Say which results of a loop's `body` may depend on marked arguments, after any number of turns."""
    while True:
        results = dependent(body, [*before, *carry, *after])
        wider = [a or b for a, b in zip(carry, results, strict=False)]
        if wider == carry:
            return [*carry, *results[len(carry) :]]
        carry = wider


def depends_on(equation: Equation, marked: list[bool]) -> list[bool]:
    """Say which results of one equation may depend on its `marked` operands."""
    name = equation.primitive.name
    params = equation.params
    if not any(marked):
        return [False] * len(equation.outvars)
    if inner := called(equation):
        return dependent(inner, marked)
    if name == "scan":
        first, size = scan_sizes(params)
        last = first + size
        return carried(params["jaxpr"], marked[:first], marked[first:last], marked[last:])
    if name == "while":
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]
        carry = carried(params["body_jaxpr"], marked[first:last], marked[last:], [])
        (condition_depends,) = dependent(params["cond_jaxpr"], [*marked[:first], *carry])
        return [is_marked or condition_depends for is_marked in carry]
    if name == "cond" and not marked[0]:
        branches = (dependent(branch, marked[1:]) for branch in params["branches"])
        return list(map(any, zip(*branches, strict=True)))
    return [True] * len(equation.outvars)
