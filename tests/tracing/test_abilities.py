"""What a user's model can tell the tools, and the slips in saying it."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from toys import Sis

import jaxmal as jm
from jaxmal.engine.entry import audited
from jaxmal.tracing import trace


class Able(jm.Model):
    """An SIS model whose force of infection is given, with a fast state beside it."""

    compartments = ("S", "I")
    end = 2
    ages: tuple = jm.setting((0.0,))
    eir: float = jm.parameter(1.0)
    colour: float = jm.parameter(0.0)
    nets: float = jm.parameter(0.0)

    def initial(self):
        return {"S": 1000.0, "larvae": 0.0}

    def flows(self, y, now):
        people = [jm.Flow("S", "I", self.eir, count="cases"), jm.Flow("I", "S", 3.0)]
        return [*people, jm.Flow(None, "larvae", 4000.0), jm.Flow("larvae", None, 2000.0)]

    def prevalence(self, pcr=False):
        return self.eir / (self.eir + 3)

    def abilities(self):
        return jm.Abilities(
            equilibrium=jm.Equilibrium(lambda: {"positive": self.prevalence()}, self.prevalence),
            interventions=lambda: [jm.Intervention("nets", self.nets, 1.0, needs=("nets",))],
            idle=lambda varied, is_steady: {"colour": "mosquitoes do not see it"},
            handed_out=lambda t: {"nets_given": self.nets * jnp.floor(t)},
            stiff=jm.Stiff(("larvae",), 2000.0),
        )


@pytest.mark.slow
def test_a_users_model_has_the_abilities_of_a_preset():
    run = jm.simulate(Able(nets=500), [0.5, 1.5])
    np.testing.assert_allclose(run["larvae"], 2, rtol=1e-4)
    assert run["nets_given"].values.tolist() == [0, 500]
    assert json.loads(run.interventions) == {"nets": [[1, 1]]}
    assert jm.equilibrium(Able())["positive"] == pytest.approx(0.25)
    assert jm.eir_from_prevalence(Able(), 0.5)["eir"].item() == pytest.approx(3)
    with pytest.warns(jm.ResultWarning, match="colour cannot change .* mosquitoes do not see it"):
        jm.simulate(Able(colour=1), [1])


@pytest.mark.parametrize(
    ("abilities", "message"),
    [
        ({"transmission": "beta"}, "has to be a jm.Transmission"),
        ({"transmission": jm.Transmission("bet")}, "Did you mean 'beta'"),
        ({"transmission": jm.Transmission("beta", lambda x: {"beta": 1.0})}, "one value for each"),
        ({"infected": ["E"]}, "'E', which is no compartment"),
        ({"stiff": jm.Stiff(("I",), 100)}, "no state that is not people"),
        ({"idle": {"beta": "why"}}, "has to be a function"),
        ({"idle": lambda *_: {"gamma": "why"}}, "'gamma', which is no parameter"),
        ({"interventions": lambda: ["nets"]}, "list of jm.Intervention"),
        ({"handed_out": lambda t: {"I": t}}, "'I' names both"),
        ({"equilibrium": jm.Equilibrium(dict, float)}, "declare eir"),
        ({"pruned": lambda varied: None}, "has to give a Wrong"),
    ],
)
def test_slips(abilities, message):
    class Wrong(Sis):
        def abilities(self):
            return jm.Abilities(**abilities)

    with pytest.raises(jm.InputError, match=message):
        jm.simulate(Wrong())


def test_a_parameter_may_be_called_abilities():
    class Earlier(Sis):
        abilities: float = jm.parameter(1.0)

    assert audited(Earlier()).get("abilities") == 1


def test_one_trace_serves_the_checks_the_outline_and_the_reach(monkeypatch):
    from jaxmal.tracing.outline import outline
    from jaxmal.tracing.reach import reach

    model = audited(Sis(end=3.21))
    monkeypatch.setattr(trace, "trace_anew", None)
    assert (list(outline(model).counters), reach(model, "beta").from_start) == (["treated"], True)
