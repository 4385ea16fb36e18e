"""Write the setup files of OpenSim's inverse dynamics tool."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from mocap.io.filesystem import atomic_path

_VERSION = "40000"


def write_external_loads(
    path: Path, data_file: str, columns: Mapping[str, Mapping[str, str]]
) -> None:
    """`columns` has, for each body, the stems of its "force", "point" and "torque" columns."""
    loads = ElementTree.Element("ExternalLoads", name="ground_reactions")
    forces = ElementTree.SubElement(loads, "objects")
    for body, stems in columns.items():
        properties = {
            "applied_to_body": body,
            "force_expressed_in_body": "ground",
            "point_expressed_in_body": "ground",
            **{f"{kind}_identifier": stem for kind, stem in stems.items()},
        }
        _add(ElementTree.SubElement(forces, "ExternalForce", name=f"on_{body}"), properties)
    _add(loads, {"datafile": data_file})
    _write(path, loads)


def write_inverse_dynamics_setup(path: Path, properties: Mapping[str, str]) -> None:
    """`properties` are the tool's own, such as "model_file". The results go beside `path`."""
    tool = ElementTree.Element("InverseDynamicsTool", name="inverse_dynamics")
    _add(tool, {"results_directory": ".", "forces_to_exclude": "Muscles Actuators", **properties})
    _write(path, tool)


def _add(parent: ElementTree.Element, properties: Mapping[str, str]) -> None:
    for name, text in properties.items():
        ElementTree.SubElement(parent, name).text = text


def _write(path: Path, content: ElementTree.Element) -> None:
    document = ElementTree.Element("OpenSimDocument", Version=_VERSION)
    document.append(content)
    ElementTree.indent(document)
    with atomic_path(path) as partial:
        ElementTree.ElementTree(document).write(partial, "UTF-8", xml_declaration=True)
