import subprocess
import sys

MODULE = """
import sys
import constants
from callee import scaled
from mmdm.compiling import compiled

@compiled()
def result(x):
    return scaled(x) + constants.OFFSETS[0]

print(result(3.0), len(result.stats.cache_hits), "numba.np.linalg" in sys.modules)
"""
CALLEE = """
from mmdm.compiling import compiled

@compiled()
def scaled(x):
    return x * {}
"""
CONSTANTS = "import numpy as np\nOFFSETS = np.array([{}])\nUNUSED = {}"


def test_cached_code_runs_without_the_compiler_until_what_it_uses_changes(tmp_path):
    (tmp_path / "module.py").write_text(MODULE)

    def run(factor, offset, unused):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor))
        (tmp_path / "constants.py").write_text(CONSTANTS.format(offset, unused))
        command = [sys.executable, "-B", tmp_path / "module.py"]
        return subprocess.check_output(command, text=True).strip()

    assert run(2, 0.5, 0) == "6.5 0 True"
    assert run(2, 0.5, 1) == "6.5 1 False"
    assert run(4, 0.5, 1) == "12.5 0 True"
    assert run(4, 1.5, 1) == "13.5 0 True"
