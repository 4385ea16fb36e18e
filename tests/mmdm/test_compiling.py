import subprocess
import sys

MODULE = """
import sys
import numpy as np
from mmdm.compiling import compiled

@compiled()
def halves(count):
    return np.arange(count) / 2

print(halves(3).tolist(), len(halves.stats.cache_hits), "numba.np.linalg" in sys.modules)
"""


def test_cached_code_runs_without_the_compiler(tmp_path):
    (tmp_path / "module.py").write_text(MODULE)
    command = [sys.executable, tmp_path / "module.py"]
    first, second = (subprocess.check_output(command, text=True).strip() for _ in range(2))
    assert (first, second) == ("[0.0, 0.5, 1.0] 0 True", "[0.0, 0.5, 1.0] 1 False")
