"""What ``solver.method`` may be: one of jaxmal's three, or a Diffrax solver or its name."""

from typing import Any

from jaxmal.errors import InputError, suggest

METHODS = ("fixed", "adaptive", "stiff")


def checked_method(value: Any) -> Any:
    """Return `value` if ``solver.method`` may be that, and else refuse it."""
    if isinstance(value, str) and value in METHODS:
        return value
    # Only now, since it is slow to import.
    import diffrax

    def solves_odes(kind: Any) -> bool:
        sde_solvers = (diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver)
        return (
            isinstance(kind, type)
            and issubclass(kind, diffrax.AbstractSolver)
            and not kind.__name__.startswith("Abstract")
            and not isinstance(kind.term_structure, tuple)
            and (not issubclass(kind, sde_solvers) or kind.term_structure is diffrax.AbstractTerm)
        )

    if solves_odes(type(value)):
        return value
    solver_names = [
        name
        for name, kind in vars(diffrax).items()
        if solves_odes(kind) and not issubclass(kind, diffrax.AbstractWrappedSolver)
    ]
    if isinstance(value, type) and solves_odes(value):
        raise InputError(f"solver.method is a class. Give a solver, as {value.__name__}().")
    if not isinstance(value, str) or value not in solver_names:
        method_name = value if isinstance(value, str) else type(value).__name__
        raise InputError(
            f"solver.method is '{method_name}', which is no method of jaxmal's, and no Diffrax solver of "
            f"ordinary differential equations. {suggest(method_name, [*METHODS, *solver_names])}"
        )
    return value
