import subprocess
import sys


def test_openvino_is_imported_without_its_telemetry():
    code = (
        "import sys; sys.modules['openvino_telemetry'] = None\n"
        "from mocap.stages.detection.openvino_library import import_openvino\n"
        "import_openvino().Core()\n"
        "assert not [name for name in sys.modules if name.startswith('openvino.tools')]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
