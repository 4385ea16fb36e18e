"""The import rules of docs/architecture.md, and what the command line loads at its start."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

HEAVY = {"numpy", "scipy", "h5py", "cv2", "numba", "torch", "openvino", "viser", "av", "dask"}
STAGES = ("detection", "matching", "triangulation", "completion")
# The packages of mocap/, lowest first. Each imports only those before it.
LAYERS = (
    "geometry", "world", "io", "rig", "stages", "body", "monocular", "analysis", "viz", "pipeline",
    "live", "research", "commands",
)  # fmt: skip
FORBIDDEN = {
    "calib": ("mocap", "mmdm", "cli", "torch", "h5py"),
    "mmdm": ("mocap", "calib", "cli", "h5py", "av", "cv2"),
    "mocap": ("cli", "benchmarks", "tests"),
    **{
        f"mocap/{layer}": tuple(f"mocap.{higher}" for higher in LAYERS[index + 1 :])
        for index, layer in enumerate(LAYERS[:-1])
    },
    **{
        f"mocap/stages/{stage}": (
            *(f"mocap.stages.{later}" for later in STAGES[index + 1 :]),
            *("mocap.io.stagefile", "h5py", "rich"),
        )
        for index, stage in enumerate(STAGES)
    },
}


def imports(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def breaches(files, forbidden):
    return [
        f"{file} imports {name}"
        for file in files
        for name in imports(file)
        if any(f"{name}.".startswith(f"{banned}.") for banned in forbidden)
    ]


def sources(root):
    return [file for name in ("calib", "mmdm", "mocap") for file in (root / name).rglob("*.py")]


@pytest.mark.parametrize("package", FORBIDDEN)
def test_data_flows_one_way(root, package):
    files = list((root / package).rglob("*.py"))
    assert files
    assert breaches(files, FORBIDDEN[package]) == []


def test_only_the_commands_know_the_command_line(root):
    others = [file for file in sources(root) if file.parent.name != "commands"]
    assert breaches(others, ("typer", "click", "mocap.commands")) == []


def test_only_the_commands_name_flags(root):
    """The library names keywords. Only a whole command line may hold a flag."""
    command_lines = re.compile(r"`(mocap|python) [^`]*`|^mocap .*|pip (install|download) .*", re.S)
    named = [
        f"{file}: {node.value}"
        for file in sources(root)
        if file.parent.name != "commands" and file.name not in ("errors.py", "downloads.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        if re.search(r"(?<![-\w])--[a-z]{2}", command_lines.sub("", node.value))
    ]
    assert named == []


def test_every_package_of_mocap_is_a_layer(root):
    assert {file.parent.name for file in (root / "mocap").glob("*/__init__.py")} == set(LAYERS)


def test_no_packages_or_modules_import_each_other(root):
    """At any depth, and also through imports inside functions."""
    graph = defaultdict(set)
    for file in sources(root):
        if file == root / "mocap" / "__init__.py":  # the public names, imported on first use
            continue
        own = file.relative_to(root).with_suffix("").parts
        for name in imports(file):
            other = tuple(name.split("."))
            depths = range(1, min(len(own), len(other)) + 1)
            if depth := next((d for d in depths if own[:d] != other[:d]), None):
                graph[own[:depth]].add(other[:depth])
    assert ("mocap", "io") in graph["mocap", "stages"]
    TopologicalSorter(graph).prepare()  # raises a CycleError that names the cycle


def test_every_library_that_is_imported_is_declared_and_pinned(root):
    from importlib.metadata import packages_distributions

    optional = {"mmpose", "mmengine", "mmcv", "mmdet", "opensim", "anny"}
    with_others = {"distributed"}  # dask[distributed]
    used = {name.split(".")[0] for file in sources(root) for name in imports(file)}
    used -= {*sys.stdlib_module_names, *optional, *with_others, "calib", "configs", "mmdm", "mocap"}
    required = (root / "setup.cfg").read_text().split("[options.extras_require]")[0].lower()
    pinned, owners = (root / "constraints.txt").read_text(), packages_distributions()
    for name in sorted(used):
        packages = "|".join(owner.lower().replace("_", "-") for owner in owners[name])
        assert re.search(rf"^ +({packages})[\[>]", required, re.M), f"setup.cfg lacks {name}"
        assert re.search(rf"^({packages})==", pinned, re.M), f"constraints.txt lacks {name}"


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_help_loads_no_heavy_library():
    loaded = loaded_by("import cli; cli.app(['--help'], standalone_mode=False)")
    assert "mocap.commands.stages" in loaded
    assert loaded & HEAVY == set()


def test_the_pipeline_loads_a_stages_libraries_only_to_run_it():
    assert loaded_by("import mocap.commands.running") & HEAVY == {"numpy", "h5py"}
