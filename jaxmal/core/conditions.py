"""What a model's schedules, lags, transfers and routes need of its values."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmal.core.as_data import as_data
from jaxmal.core.derived import events_of, initial_states, lags_of, present_flows, schedules_of
from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer


def conditions(model: Equations) -> dict[str, Bool[Array, ""]]:
    """Say whether each condition holds, under the message for a breach of it."""
    states = initial_states(model)
    verdicts = {}
    for name, schedule in schedules_of(model).items():
        for rule, holds in schedule._rules().items():
            verdicts[f"In the schedule '{name}', {rule}."] = holds
        verdicts[f"A time of the schedule '{name}' is NaN."] = ~jnp.isnan(schedule.switches())
    for name, lag in lags_of(model, states).items():
        rule = f"The delay of '{name}' has to be from 0 to longest, which is {lag.longest:g}."
        verdicts[rule] = lag._is_kept
    for name, transfer in events_of(model, Transfer).items():
        share = jnp.asarray(transfer.share)
        is_a_share = (share >= 0) & (share <= 1)
        verdicts[f"The share of the transfer '{name}' has to be from 0 to 1."] = is_a_share
        has_time = ~jnp.isnan(jnp.asarray(transfer.time))
        verdicts[f"The time of the transfer '{name}' is NaN."] = has_time
    for flow in present_flows(model, states, as_data(model.start)):
        for shares in map(jnp.asarray, (flow.route or {}).values()):
            rule = (
                f"In the route from {flow.source} to {flow.destination}, each row holds the shares "
                "of those who leave, so it has to sum to 1. Put how often they leave in the rate."
            )
            holds = (abs(shares.sum(1) - 1) < 1e-9).all() & (shares >= 0).all()
            verdicts[rule] = verdicts.get(rule, True) & holds
    return {rule: jnp.all(holds) for rule, holds in verdicts.items()}
