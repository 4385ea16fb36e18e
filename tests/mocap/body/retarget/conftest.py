from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.body.retarget.animation import Performance, Scene
from mocap.body.retarget.humanoid import Humanoid
from mocap.body.retarget.timeline import Timeline
from mocap.body.stage import as_body
from mocap.io.motion.character_file import read_character


@pytest.fixture(scope="session")
def dancer(walker, with_fingers):
    """A body that turns, swings its limbs, twists its forearms and curls its fingers."""
    ramp = np.linspace(0, 1, 30)
    return as_body(with_fingers(walker(30), curl=50 * ramp, twist=100 * ramp - 50))


@pytest.fixture(scope="session")
def animate():
    """Gives the first person's clip on a character, with the floor at height 0."""

    def clip(body, character, lock=False):
        track = body.people["0"]
        scene = Scene.on_floor(body.world, lock)
        timeline = Timeline(track.frames[0], track.frames[-1], body.fps, body.fps)
        return Performance(track, Humanoid(track.shape), character, scene).clip(timeline)

    return clip


@pytest.fixture(scope="session")
def avatar(data):
    return read_character(data / "character/brunette-t.glb")


@pytest.fixture(scope="session")
def disguise():
    """The same character in an A-pose, with random bone axes and lengths, scaled and turned."""

    def change(character, seed):
        rng, armature, bones = np.random.default_rng(seed), character.armature, character.bones
        rotations, translations = armature.rotations.copy(), armature.translations.copy()
        for side, sign in (("Left", 1), ("Right", -1)):
            for part, axis, degrees in (("UpperArm", "z", -45), ("LowerArm", "y", -25)):
                turn = Rotation.from_euler(axis, sign * degrees, True)
                rotations[bones[side + part]] = turn.as_matrix()
        for part in ("LowerArm", "Hand", "LowerLeg", "Foot"):
            translations[[bones["Left" + part], bones["Right" + part]]] *= rng.uniform(0.6, 1.3)
        rotations[0] = Rotation.from_euler("y", rng.choice([0, 90, 180]), True).as_matrix()
        axes = Rotation.random(len(rotations), rng=rng).as_matrix()
        outer = np.vstack([axes, [np.eye(3)]])[armature.parents].mT
        translations = np.einsum("nij,nj->ni", outer, translations)
        scales = np.ones_like(translations)
        scales[0], translations[1:] = 0.01, 100 * translations[1:]
        posed = replace(
            armature, translations=translations, rotations=outer @ rotations @ axes, scales=scales
        )
        own_axes = np.tile(np.eye(4), (len(axes), 1, 1))
        own_axes[:, :3, :3] = 0.01 * axes
        vertices = character.mesh.deformed(armature.rest @ own_axes, posed.rest)
        return replace(character, armature=posed, mesh=replace(character.mesh, vertices=vertices))

    return change
