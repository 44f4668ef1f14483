"""What a fit's searches say of its estimate: whether it converged, and whether it has a rival."""

from collections.abc import Sequence

import numpy as np

from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.search import RIVAL_GAP, Search
from jaxmal.inference.unknowns import Role


def _is_apart(search: Search, best: Search) -> bool:
    """Tell whether `search` ended over three standard errors from the best."""
    unknowns = best.posterior.problem.unknowns
    count = len(unknowns)
    turns = (unknowns.natural(search.point) - unknowns.natural(best.point) + 0.5) % 1 - 0.5
    gaps = (search.point - best.point)[:count]
    gaps = np.where(unknowns.is_time_of_year, turns / unknowns.slopes(best.point), gaps)
    # Each parameter by itself, since two ends of one curved ridge are no separate optima.
    return bool((gaps**2 > 9 * inverse(best.expansion.information).diagonal()[:count]).any())


def _described(search: Search) -> str:
    unknowns = search.posterior.problem.unknowns
    values = unknowns.natural(search.point)
    values = np.where(unknowns.is_time_of_year, values % 1, values)
    return ", ".join(f"{name} = {x:.4g}" for name, x in zip(unknowns.names, values, strict=True))


def rival_doubts(searches: Sequence[Search]) -> tuple[str, ...]:
    """Word a warning if a separate optimum fits almost as well. `searches` has the best first."""
    best = searches[0]
    if best.posterior.problem.unknowns.has_role(Role.WEIGHT).any():
        return ()
    for search in searches[1:]:
        gap = search.merit - best.merit
        if search.converged and gap < RIVAL_GAP and _is_apart(search, best):
            return (
                f"The data have two optima, only {gap:.2g} apart in log-likelihood: {_described(best)}; and "
                f"{_described(search)}. The estimates and intervals are those of the first. Narrow a prior, "
                "or fix a parameter.",
            )
    return ()


def convergence(searches: Sequence[Search]) -> str:
    """Say in a sentence whether the fit converged. `searches` has the best first."""
    best = searches[0]
    alike = sum(s.merit < best.merit + 0.5 and not _is_apart(s, best) for s in searches)
    agreeing = f"{alike} of {len(searches)} starts reached this fit"
    if best.converged:
        return f"Converged; {agreeing}." if len(searches) > 1 else "Converged."
    problem = best.posterior.problem
    remedy = "more rounds or starts, fewer free parameters, or priors"
    if problem.unknowns.has_role(Role.WEIGHT).any() and not problem.model._is_smooth:
        remedy = "a smooth activation such as jnp.tanh, since the corners of ReLU stall a search"
    return (
        f"The fit did not converge: another step might gain {best.gain:.3g} in log-likelihood, and "
        f"{agreeing}. Try {remedy}."
    )
