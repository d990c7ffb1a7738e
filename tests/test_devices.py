import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from .common import unoptimised

pytestmark = unoptimised

WORKER = str(Path(__file__).with_name("device_worker.py"))
ISOLATED = ["unshare", "--user", "--map-root-user", "--net"]


def assert_same_with_a_mesh(command, processes):
    run = subprocess.run(command, capture_output=True, text=True, timeout=400, check=False)
    assert run.returncode == 0, run.stderr
    outputs = [json.loads(line) for line in run.stdout.splitlines() if line.startswith("[[")]
    assert len(outputs) == processes
    for alone, spread in outputs:
        np.testing.assert_allclose(spread, alone, rtol=1e-4, equal_nan=False)


@pytest.mark.slow
def test_virtual_devices_give_the_same_results():
    assert_same_with_a_mesh([sys.executable, WORKER], 1)


ON_THE_SECOND_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxstop as js
first, second = jax.devices()
model = js.BlackScholes(jax.device_put(36.0, second), 0.06, 0.2)
option = js.Bermudan(js.Put(jax.device_put(40.0, first)), [0.5, 1])
method = js.LongstaffSchwartz(js.LeastSquares(), js.Hermite(degree=1), paths=256)
key = jax.device_put(jax.random.key(0), first)
result = js.price(model, option, method=method, paths=256, key=key)
figures = result, result.exercise_probability, result.policy.continuation_value(0, 36.0), model.spot
assert all(x.devices() == {second} for x in jax.tree.leaves(figures))
mesh = jax.make_mesh((2,), ("paths",))
spread = js.price(model, option, policy=result.policy, paths=256, mesh=mesh, key=jax.random.key(0))
assert abs(float(spread) - float(result)) < 1e-4
"""


@pytest.mark.slow
def test_arrays_stay_on_the_device_that_they_were_given_on():
    run = subprocess.run(
        [sys.executable, "-c", ON_THE_SECOND_DEVICE], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
def test_two_processes_with_only_loopback_give_the_same_results():
    has_tools = shutil.which("unshare") and shutil.which("ip")
    if not has_tools or subprocess.run([*ISOLATED, "true"], check=False).returncode:
        pytest.skip("needs unshare, ip and permission to make a network namespace")
    script = 'ip link set lo up && hostname localhost && { "$0" "$1" 1 & "$0" "$1" 0 && wait $!; }'
    assert_same_with_a_mesh([*ISOLATED, "--uts", "sh", "-c", script, sys.executable, WORKER], 2)
