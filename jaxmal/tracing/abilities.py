"""Check the abilities that a model declares, so that a tool can rely on them."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxmal.core.abilities import Abilities, Equilibrium, Stiff, Transmission
from jaxmal.core.declarations import Parameter, declarations
from jaxmal.core.derived import abilities_of
from jaxmal.core.equations import Equations
from jaxmal.core.interventions import Intervention
from jaxmal.errors import InputError, suggest

_KINDS = {"transmission": Transmission, "equilibrium": Equilibrium, "stiff": Stiff}


def _check_names(ability: str, names: Collection[str], known: Collection[str], what: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"The ability '{ability}' names '{unknown[0]}', which is no {what}. {suggest(unknown[0], known)}"
        )


def _parameter_paths(model: Equations) -> list[str]:
    return [
        path
        for path, declared in declarations(type(model)).items()
        if isinstance(declared, Parameter)
    ]


def check_kinds(abilities: object) -> None:
    """Refuse abilities of the wrong type."""
    if not isinstance(abilities, Abilities):
        raise InputError("abilities() has to return a jm.Abilities.")
    for name, kind in _KINDS.items():
        if not isinstance(vars(abilities)[name], kind | None):
            raise InputError(f"The ability '{name}' has to be a jm.{kind.__name__}.")
    for name in ("interventions", "idle", "handed_out", "pruned"):
        if not (vars(abilities)[name] is None or callable(vars(abilities)[name])):
            raise InputError(f"The ability '{name}' has to be a function, such as a method.")


def check_declared(model: Equations, abilities: Abilities, states: Collection[str]) -> None:
    """Check the names that the abilities give, which needs no values."""
    if isinstance(abilities.infected, str):
        raise InputError("The ability 'infected' has to be a list of compartments.")
    _check_names("infected", abilities.infected, model.compartments, "compartment")
    others = [name for name in states if name not in model.compartments]
    _check_names("stiff", abilities.stiff.states, others, "state that is not people")
    if abilities.transmission:
        _check_names(
            "transmission", [abilities.transmission.path], _parameter_paths(model), "parameter"
        )
    if abilities.equilibrium:
        needed = ["eir", "ages", *(["survey.time"] if abilities.equilibrium.lasts_until else [])]
        if missing := [path for path in needed if path not in declarations(type(model))]:
            raise InputError(f"The ability 'equilibrium' needs the model to declare {missing[0]}.")


def check_answers(model: Equations) -> None:
    """Ask each ability that is a function once. `model` has plain values."""
    abilities = abilities_of(model)
    paths = _parameter_paths(model)
    if abilities.transmission and abilities.transmission.matching:
        matched = abilities.transmission.matching(np.array([0.1, 0.2]))
        if not isinstance(matched, Mapping) or any(np.shape(x) != (2,) for x in matched.values()):
            raise InputError(
                "matching has to give, by path, one value for each place that it is given."
            )
        _check_names("transmission", matched, paths, "parameter")
    _check_names("idle", abilities.idle((), False), paths, "parameter")
    for intervention in abilities.interventions() if abilities.interventions else ():
        if not isinstance(intervention, Intervention):
            raise InputError("The ability 'interventions' has to give a list of jm.Intervention.")
        _check_names("interventions", intervention.needs, paths, "parameter")
    if abilities.pruned and type(abilities.pruned(())) is not type(model):
        raise InputError(f"The ability 'pruned' has to give a {model.name}.")
