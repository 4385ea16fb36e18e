import subprocess
import sys

import numpy as np
import pytest

from mocap.stages.detection.blazepose.networks import fetch_recipe
from mocap.stages.detection.runtime import Network


def test_openvino_is_imported_without_its_telemetry():
    code = (
        "import sys; sys.modules['openvino_telemetry'] = None\n"
        "from mocap.stages.detection.openvino_library import import_openvino\n"
        "import_openvino().Core()\n"
        "assert not [name for name in sys.modules if name.startswith('openvino.tools')]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT"])
def test_a_limit_on_cores_holds_for_a_cached_network_and_changes_no_result(
    blazepose_weights, monkeypatch, variable
):
    """Batch workers set the first variable. Loky treats the second like a container's quota."""
    image = np.random.default_rng(0).integers(0, 256, (256, 256, 3), np.uint8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (expected,) = Network(fetch_recipe("full"))([image])
    monkeypatch.setenv(variable, "1")
    limited = Network(fetch_recipe("full"))
    for name in ("NUM_STREAMS", "INFERENCE_NUM_THREADS"):
        assert limited._compiled.get_property(name) == 1
    np.testing.assert_equal(limited([image])[0], expected)
