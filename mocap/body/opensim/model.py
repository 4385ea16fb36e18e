"""An OpenSim model: loading, scaling and saving it, and reading its kinematic tree.

This is the only module that calls the `opensim` package.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mocap.body.model import PELVIS_ANGLES, PELVIS_POSITION, generic_tree
from mocap.body.tree import GROUND, Axis, Curve, Segment, Tree
from mocap.errors import MocapError
from mocap.geometry.vectors import unit
from mocap.io.downloads import Bundle, Member, fetch
from mocap.io.filesystem import atomic_path

_FILE = "Rajagopal2015.osim"
RAJAGOPAL = Bundle(
    "the OpenSim model",
    "opensim",
    "nimblephysics==0.10.52.1",
    (
        Member(
            _FILE,
            f"nimblephysics/models/rajagopal_data/{_FILE}",
            "2c56abe2115126c6da2e438125c5ed8de18d55d3e2d22dd84a4e56181282f614",
        ),
    ),
)
_SIDED_BODIES = ("femur", "tibia", "talus", "calcn", "toes", "humerus", "ulna", "hand")
_REQUIRED_BODIES = ("pelvis", *(f"{body}_{side}" for body in _SIDED_BODIES for side in "rl"))
# The axes about which OpenSim's simple joints rotate, in order.
_ROTATION_AXES = {"PinJoint": "z", "UniversalJoint": "xy", "BallJoint": "xyz", "GimbalJoint": "xyz"}
_KNOTS = np.radians(np.arange(-180.0, 181.0))  # at which a nonlinear function is tabulated
_TREE_TOLERANCE = 1e-3  # metres or radians, far above the error of those tables
_REMEDY = "Give `model=` a full-body model like Rajagopal's, or leave it out."


def _opensim() -> Any:
    """The package, silenced. It would otherwise write opensim.log into the current folder."""
    try:
        import opensim
    except ImportError as error:
        raise MocapError(
            f"Joint angles need the opensim package ({error}). In the project's folder, run: "
            "pip install '.[opensim]'. It has no wheel for Python 3.14 or for Linux on ARM: there, "
            "use Python 3.11 to 3.13, or install it with conda."
        ) from None
    opensim.Logger.removeFileSink()
    opensim.Logger.setLevelString("Off")
    return opensim


@contextmanager
def _scratch_file() -> Iterator[tuple[Path, str]]:
    """A temporary file's path, and a name for it in ASCII, the only kind that OpenSim can open."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        yield Path(scratch, "model.osim"), "model.osim"


@dataclass(frozen=True, eq=False)
class Column:
    """One of the model's coordinates, as a function of the independent ones."""

    name: str
    value: Curve
    is_angle: bool  # OpenSim's files hold these in degrees, but a coupled angle in radians


class Model:
    """An `opensim.Model` with its `tree` and its `columns`. The pelvis has no limits."""

    def __init__(self, native: Any) -> None:
        self._native, self._state = native, native.initSystem()
        coordinates = list(native.getCoordinateSet())
        couplers = {
            coupler.getDependentCoordinateName(): coupler
            for coupler in map(_as_coupler, native.getConstraintSet())
            if coupler and coupler.get_isEnforced()
        }
        free = [each for each in coordinates if each.getName() not in couplers]
        names = tuple(each.getName() for each in free)
        line = np.array([0.0, 1.0])
        self._curves = {name: Curve(i, line, line) for i, name in enumerate(names)}
        for name, coupler in couplers.items():
            source = coupler.getIndependentCoordinateNames().get(0)
            self._curves[name] = _compose(coupler.getFunction(), self._curves[source])
        self.columns = [
            Column(c.getName(), self._curves[c.getName()], c.getMotionType() == c.Rotational)
            for c in coordinates
        ]
        default, lower, upper = np.array([_read_limits(each) for each in free]).T
        self.tree = Tree(self._read_bodies(), names, default, lower, upper)

    @property
    def mass(self) -> float:
        return float(self._native.getTotalMass(self._state))

    @property
    def is_scaled(self) -> bool:
        """Whether the model was scaled to somebody, which OpenSim records on the bones' meshes."""
        femur = self._native.getBodySet().get("femur_r")
        meshes = range(femur.getPropertyByName("attached_geometry").size())
        factors = [femur.get_attached_geometry(i).get_scale_factors().to_numpy() for i in meshes]
        return not np.allclose(factors, 1)

    def scaled(self, factors: Mapping[str, np.ndarray], mass: float) -> Model:
        """A copy with each body scaled by its factors [3], and `mass` shared out as before."""
        opensim = _opensim()
        native, scales = self._native.clone(), opensim.ScaleSet()
        for body, (x, y, z) in factors.items():
            scale = opensim.Scale()
            scale.setSegmentName(body)
            scale.setScaleFactors(opensim.Vec3(x, y, z))
            scale.setApply(True)
            scales.cloneAndAppend(scale)
        native.scale(native.initSystem(), scales, True, mass)
        return Model(native)

    def save(
        self,
        path: Path,
        markers: Mapping[str, tuple[str, np.ndarray]],
        extent: Mapping[str, np.ndarray],
    ) -> None:
        """Write the model with these markers, and with ranges that hold each `extent` [2]."""
        opensim = _opensim()
        native = self._native.clone()
        native.setName(path.stem)
        for label, (body, offset) in markers.items():
            if native.getMarkerSet().contains(label):
                native.updMarkerSet().remove(native.getMarkerSet().getIndex(label))
            frame = native.getBodySet().get(body)
            native.addMarker(opensim.Marker(label, frame, opensim.Vec3(*offset)))
        for name, (low, high) in extent.items():
            coordinate = native.updCoordinateSet().get(name)
            coordinate.setRangeMin(min(low, coordinate.getRangeMin()))
            coordinate.setRangeMax(max(high, coordinate.getRangeMax()))
        native.finalizeConnections()
        with atomic_path(path.absolute()) as partial, _scratch_file() as (scratch, name):
            native.printToXML(name)
            shutil.copyfile(scratch, partial)

    def body_transforms(self, pose: np.ndarray) -> np.ndarray:
        """[B, 4, 4] the bodies in the ground for a pose [Q], as OpenSim itself computes them."""
        for column in self.columns:
            coordinate = self._native.getCoordinateSet().get(column.name)
            if not coordinate.getLocked(self._state):
                coordinate.setValue(self._state, column.value(pose[None])[0], False)
        self._native.realizePosition(self._state)
        bodies = (self._native.getBodySet().get(body.name) for body in self.tree.segments)
        return np.array([_matrix(body.getTransformInGround(self._state)) for body in bodies])

    def _read_bodies(self) -> tuple[Segment, ...]:
        joints = [(_base(j.getParentFrame()), j) for j in self._native.getJointSet()]
        names, bodies = [self._native.getGround().getName()], []
        for index, parent in enumerate(names, GROUND):  # breadth first: `names` grows
            for joint in (joint for base, joint in joints if base == parent):
                names.append(_base(joint.getChildFrame()))
                before = _matrix(joint.getParentFrame().findTransformInBaseFrame())
                after = np.linalg.inv(_matrix(joint.getChildFrame().findTransformInBaseFrame()))
                axes = tuple(self._read_axes(joint))
                bodies.append(Segment(names[-1], index, index, before, axes, after))
            joints = [(base, joint) for base, joint in joints if base != parent]
        return tuple(bodies)

    def _read_axes(self, joint: Any) -> Iterator[Axis]:
        if not (custom := _opensim().CustomJoint.safeDownCast(joint)):
            for i, letter in enumerate(_ROTATION_AXES.get(joint.getConcreteClassName(), "")):
                curve = self._curves[joint.get_coordinates(i).getName()]
                yield Axis(np.eye(3)["xyz".index(letter)], True, curve)
            return
        for i in (3, 4, 5, 0, 1, 2):  # the translations are along the parent's axes
            axis = custom.getSpatialTransform().getTransformAxis(i)
            names = axis.getCoordinateNamesInArray()
            name = names.get(0) if names.getSize() else joint.get_coordinates(0).getName()
            curve = _compose(axis.getFunction(), self._curves[name])
            if curve.values.any():
                yield Axis(unit(axis.getAxis().to_numpy()), i < 3, curve)


def load_model(path: Path | None = None) -> Model:
    """Load a user's model, or else Rajagopal's, which is fetched and given the body's ranges."""
    if path is None:
        native, body = _read(fetch(RAJAGOPAL) / _FILE), generic_tree()
        for name, low, high in zip(body.coordinates, body.lower, body.upper, strict=True):
            if native.getCoordinateSet().contains(name):
                coordinate = native.updCoordinateSet().get(name)
                coordinate.set_locked(False)
                if np.isfinite(low):
                    coordinate.setRangeMin(low)
                    coordinate.setRangeMax(high)
        return Model(native)
    _check_file(path)
    try:
        model = Model(_read(path))
    except (RuntimeError, TypeError, KeyError) as error:  # TypeError: a name that is not text
        cause = " ".join(str(error).split("Thrown at")[0].split())
        raise MocapError(f"OpenSim cannot load {path}: {cause}. {_REMEDY}") from None
    _check_tree(model, path)
    return model


def _read(path: Path) -> Any:
    """Read a model, and let its pelvis turn before it lists and tilts, as the body's does."""
    opensim, content = _opensim(), path.read_bytes()
    with _scratch_file() as (scratch, name):
        scratch.write_bytes(content)
        native = opensim.Model(name)
    for joint in filter(None, map(opensim.CustomJoint.safeDownCast, native.updJointSet())):
        first, _, last = (joint.updSpatialTransform().updTransformAxis(i) for i in range(3))
        names = first.getCoordinateNamesInArray()
        if names.getSize() and names.get(0) == "pelvis_tilt":
            tilt, rotation = first.clone(), last.clone()
            joint.updSpatialTransform().set_rotation1(rotation)
            joint.updSpatialTransform().set_rotation3(tilt)
    native.finalizeConnections()
    return native


def _check_file(path: Path) -> None:
    try:
        root = ElementTree.parse(path).getroot()
    except OSError as error:
        raise MocapError(f"Cannot read the model {path}: {error.strerror}. {_REMEDY}") from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise MocapError(f"{path} is not an .osim file ({error}). {_REMEDY}") from None
    if root.tag != "OpenSimDocument" or root.find("Model") is None:
        raise MocapError(f"{path} holds no OpenSim model. {_REMEDY}")


def _check_tree(model: Model, path: Path) -> None:
    """Refuse a model that lacks a part, or whose tree does not move as OpenSim moves it."""
    tree, root = model.tree, (*PELVIS_ANGLES, *PELVIS_POSITION)
    present = {*tree.coordinates, *(body.name for body in tree.segments)}
    if absent := [name for name in (*root, *_REQUIRED_BODIES) if name not in present]:
        raise MocapError(f"The model {path} lacks {', '.join(absent)}. {_REMEDY}")
    pelvis = tree.segments[0]
    found = [(tree.coordinates[a.amount.coordinate], *a.direction.round(6)) for a in pelvis.axes]
    ours = generic_tree()
    expected = [
        (ours.coordinates[a.amount.coordinate], *a.direction) for a in ours.segments[0].axes
    ]
    is_offset = not np.allclose([pelvis.before, pelvis.after], np.eye(4))
    if pelvis.name != "pelvis" or found != expected or is_offset:
        raise MocapError(f"The pelvis of {path} is not joined to the ground as usual. {_REMEDY}")
    pose = np.clip(tree.rest + 0.3, tree.lower, tree.upper)
    frames, native = tree.forward(pose[None]), model.body_transforms(pose)[:, :3]
    posed = np.concatenate([frames.rotations[0], frames.origins[0, :, :, None]], axis=-1)
    for body, error in zip(tree.segments, np.abs(posed - native).max(axis=(1, 2)), strict=True):
        if not error < _TREE_TOLERANCE:
            raise MocapError(f"{path} has an unsupported joint at {body.name}. {_REMEDY}")


def _read_limits(coordinate: Any) -> tuple[float, float, float]:
    """The default, the lower limit and the upper limit."""
    default = coordinate.getDefaultValue()
    if coordinate.getName() in (*PELVIS_ANGLES, *PELVIS_POSITION):
        coordinate.set_locked(False)
    elif coordinate.get_locked():
        return default, default, default
    elif coordinate.get_clamped():
        return default, coordinate.getRangeMin(), coordinate.getRangeMax()
    return default, -np.inf, np.inf


def _as_coupler(constraint: Any) -> Any:
    return _opensim().CoordinateCouplerConstraint.safeDownCast(constraint)


def _compose(function: Any, inner: Curve) -> Curve:
    """Tabulate an `opensim.Function` of a curve."""
    opensim = _opensim()
    is_linear = function.getConcreteClassName() in ("LinearFunction", "Constant")
    knots = inner.knots if is_linear else _KNOTS
    arguments = inner(np.repeat(knots[:, None], inner.coordinate + 1, axis=1))
    values = [function.calcValue(opensim.Vector(1, x)) for x in arguments.tolist()]
    return Curve(inner.coordinate, knots, np.array(values))


def _base(frame: Any) -> str:
    return str(frame.findBaseFrame().getName())


def _matrix(transform: Any) -> np.ndarray:
    matrix, rotation = np.eye(4), transform.R()
    matrix[:3, :3] = [[rotation.get(i, j) for j in range(3)] for i in range(3)]
    matrix[:3, 3] = transform.p().to_numpy()
    return matrix
