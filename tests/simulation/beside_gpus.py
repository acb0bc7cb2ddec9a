"""Run jobs beside four pretended GPUs, which are the devices of a second CPU client."""

import tempfile
from unittest import mock

import jax
from jax._src import xla_bridge

import ucbms_jax as ucb
from tests.helpers import AGENT, RIVER
from ucbms_jax._util.hardware import Hardware
from ucbms_jax.sweeps.dask_client import worker_environments

jax.config.update("jax_num_cpu_devices", 4)
xla_bridge.register_backend_factory("pretend", xla_bridge.make_cpu_client)
gpus, real_platform = jax.devices("pretend"), jax.Device.platform
jax.default_backend = lambda: "gpu"
jax.Device.platform = property(lambda d: "gpu" if d in gpus else real_platform.__get__(d))
every_solve_suits_a_gpu = mock.patch("ucbms_jax.bellman.solver._DEVICE_CHUNK_ENTRIES", 36)


def gpus_used():
    """The indices of those that hold a compiled program."""
    programs = gpus[0].client.live_executables()
    return sorted({gpus.index(device) for one in programs for device in one.local_devices()})


ucb.solve(RIVER)
with every_solve_suits_a_gpu:
    ucb.simulate(AGENT, RIVER, 1000, record="suboptimality")
rate = {"schedule": "linear_schedule", "init_value": 1, "end_value": 0.1, "transition_steps": 9}
scheduled = ucb.agents.QLearning(learning_rate=rate)
ucb.simulate(scheduled.replace(exploration=lambda step: 1 / jax.numpy.sqrt(step + 1)), RIVER, 10)
with tempfile.TemporaryDirectory() as out:
    ucb.sweep({"steps": 100, "seeds": 1, "gamma": 0.9, "agents": [scheduled], "mdps": [RIVER]}, out)
with jax.default_device("cpu"):
    ucb.simulate(AGENT, RIVER, 100, engine="batch")
assert gpus_used() == []

with jax.default_device(gpus[3]):
    with every_solve_suits_a_gpu:
        ucb.solve(RIVER)
    assert gpus_used() == [3]
    ucb.simulate(AGENT, RIVER, 100, 4, engine="batch")
    assert gpus_used() == [3]
    ucb.simulate(AGENT, RIVER, 100, 4, devices=2)
    assert gpus_used() == [0, 3]
    [variables] = worker_environments(1, Hardware.here(), use_devices=True)
    assert dict(variables)["CUDA_VISIBLE_DEVICES"] == "3"
