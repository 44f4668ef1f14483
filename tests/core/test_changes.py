import jax.numpy as jnp
import numpy as np
import pytest

import jaxmal as jm
from jaxmal.core.changes import rates_of_change


@pytest.mark.parametrize("stacks_routes", [True, False])
@pytest.mark.parametrize("patches", [3, 12])
def test_flows_that_share_a_rate_or_a_route_move_people_as_each_would_alone(patches, stacks_routes):
    random = np.random.default_rng(0)
    axes = {"patch": tuple(f"p{at}" for at in range(patches)), "group": ("home", "away")}
    states = {name: random.uniform(1, 9, (patches, 2)) for name in "SIR"}
    shares = random.dirichlet(np.ones(patches), patches)
    often, seldom = random.uniform(1, 2, (2, patches))
    route = {"patch": shares}
    leaves = {"group": ("home", "away")}
    flows = [
        *(jm.Flow(name, name, often, route=route) for name in "SI"),
        jm.Flow("R", "R", seldom, route=route),
        jm.Flow("S", "S", often, route=route, across=leaves),
        jm.Flow(("I", "R"), "R", often, "caught", route, leaves),
        jm.Flow("S", "I", 2.0),
        jm.Flow("S", "R", 2, "spared"),
        jm.Flow("I", "R", 2.0, across=leaves),
    ]

    expected = {name: np.zeros((patches, 2)) for name in (*states, "caught", "spared")}
    for flow in flows:
        for source in flow.sources:
            moving = np.reshape(flow.rate, (-1, 1)) * states[source]
            moving = moving * [1, 0] if flow.across else moving
            expected[source] -= moving
            moving = shares.T @ moving if flow.route else moving
            for name in (flow.destination, *flow.counters):
                expected[name] += moving[:, ::-1] if flow.across else moving

    arrays = {name: jnp.asarray(state) for name, state in states.items()}
    changes, counts = rates_of_change(flows, arrays, axes, stacks_routes)
    assert set(changes | counts) == set(expected)
    for name, found in (changes | counts).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-12, atol=1e-12)
