"""Which devices Dask's workers take, shown with virtual ones."""

import time
import warnings

import jax
import numpy as np
import pytest
from toys import Decay

import jaxmal as jm
from jaxmal.batches import blocks
from jaxmal.batches.cluster import share_of
from jaxmal.batches.points import Points


@pytest.mark.parametrize(
    ("gpus", "takers", "shares"),
    [
        (4, 4, [[0], [1], [2], [3]]),
        (4, 1, [[0, 1, 2, 3]]),
        (3, 2, [[0, 2], [1]]),
        (2, 3, [[0], [1], [0]]),
    ],
)
def test_gpus_are_dealt_out(gpus, takers, shares):
    assert [share_of(range(gpus), rank, takers) for rank in range(takers)] == shares


def note_devices():
    import os

    from jaxmal.engine.backends.kernel import Kernel

    call, Kernel.used = Kernel.__call__, set()

    def noted(*arguments, **options):
        result = call(*arguments, **options)
        Kernel.used.update(device.id for device in jax.tree.leaves(result)[0].devices())
        time.sleep(0.02)  # So that each thread gets a block.
        return result

    Kernel.__call__ = noted
    return os.getpid()


def devices_used():
    from jaxmal.engine.backends.kernel import Kernel

    return sorted(Kernel.used)


@pytest.mark.slow
def test_workers_on_one_node_take_different_devices_and_size_the_blocks(monkeypatch, request):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(request.path.parents[1]))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    options = {"host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    many = Points.of(Decay(), {"rate": "0:1:10000", "boost": "0:3:10000"}, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Dask's own deprecations.
        cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options)
        with cluster, distributed.Client(cluster) as client:
            client.run(note_devices)
            result = jm.sweep(Decay(), {"rate": "0:1:100", "boost": "0:3:100"}, client=client)
            used = sorted(client.run(devices_used).values())
            for_cpus = blocks.block_shape(Decay(), many, client)
            with monkeypatch.context() as patch:
                patch.setattr(jax, "default_backend", lambda: "gpu")
                from_a_client_with_a_card = blocks.block_shape(Decay(), many, client)
            client.run(lambda: setattr(jax, "default_backend", lambda: "gpu"))
            for_gpus = blocks.block_shape(Decay(), many, client)
    exact = 1000 * np.exp(-2 * result["rate"] - result["boost"] / 4)
    np.testing.assert_allclose(result["A"], exact, rtol=1e-6)
    assert used == [[0, 2], [1, 3]]
    assert for_cpus == from_a_client_with_a_card == (13, 10_000)
    assert for_gpus == (209, 10_000)
