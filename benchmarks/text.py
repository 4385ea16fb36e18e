"""Whether a prompt gives its action: two seconds are regenerated in people who stand still.

python -m benchmarks.text [--split val] [--ckpt FILE] [--scale S] [--frames N]

The judges read the result in metres, against the person's own standing pose. They share no code
and no threshold with the rules that label the training windows.
"""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np

import mocap
from benchmarks.gaps import Bench, as_motion
from benchmarks.results import publish
from mmdm import body
from mocap.geometry.vectors import length
from mocap.stages.inbetween.gap_filling import load_model
from mocap.stages.inbetween.prompts import read_prompt

# These were written after the last change to `prompts.PHRASES`. Never use them to add to it.
PARAPHRASES = {
    "jump": "a child hops once|leap as high as you can|she bounces off the floor|"
    "explode upward from the ground|pop up into the air|both feet come off the mat",
    "crouch": "drop into a deep squat|he ducks out of sight|get low to the ground|"
    "sink by flexing both knees|she hunches close to the floor|keep low behind cover",
    "sit down": "find a seat and rest|he lowers himself into an armchair|plonk down on a stool|"
    "she sits at the table|use the chair behind you|come to a seated position",
    "kick": "smash the ball with a foot|he throws a front kick|shoot the leg out forwards|"
    "knock it away with your boot|a soccer shot|strike the bag with a shin",
    "wave": "she signals goodbye|greet the crowd|say hi from a distance|"
    "shake a lifted hand at a friend|give a friendly wave|bid them adieu",
    "turn around": "swivel to face the rear|he does a half spin|look the opposite way by pivoting|"
    "whip round|reverse the way you face|rotate in place",
    "walk": "wander ahead|he takes several strides|she moves on at a slow pace|"
    "plod along the path|make your way forward|step towards the door",
}
HIPS, KNEES, ANKLES, SHOULDERS, WRISTS = (
    body.indices(part) for part in ("hip", "knee", "ankle", "shoulder", "wrist")
)
_CONTEXT = 12  # frames on each side


def swings(values: np.ndarray, least: float) -> int:
    """How often the values go up or down by `least`, in turn."""
    count, low, high, rising = 0, np.inf, -np.inf, None
    for value in values:
        low, high = min(low, value), max(high, value)
        if rising is not True and value - low > least:
            count, high, rising = count + 1, value, True
        elif rising is not False and high - value > least:
            count, low, rising = count + 1, value, False
    return count


def judge(poses: np.ndarray) -> set[str]:
    """The actions in poses [T, 19, 3] with Z up, which begin standing."""
    across = poses[:, HIPS[0], :2] - poses[:, HIPS[1], :2]
    yaw = np.unwrap(np.arctan2(across[:, 1], across[:, 0]))
    left = np.append(across[0] / length(across[0]), 0)
    forward, pelvis = np.cross(left, [0, 0, 1]), poses[:, HIPS].mean(1)
    lift, drop = poses[:, ANKLES, 2] - poses[0, ANKLES, 2], pelvis[0, 2] - pelvis[:, 2]
    ahead = (poses[:, ANKLES] - pelvis[:, None]) @ forward
    lowest, grounded = drop.argmax(), lift.min(1).max() < 0.06
    seated = (
        ahead[lowest].mean() > 0.2 and (poses[lowest, KNEES, 2] > pelvis[lowest, 2] - 0.2).all()
    )
    raised = poses[:, WRISTS, 2] > poses[:, SHOULDERS, 2]
    hands = (poses[:, WRISTS] - poses[:, SHOULDERS]) @ left
    turned = np.abs(yaw - yaw[0]).max() > np.radians(135)
    steps = swings(ahead[:, 0] - ahead[:, 1], 0.3)
    found = {
        "jump": lift.min(1).max() > 0.1 and drop.min() < -0.1,
        "crouch": grounded and drop.max() > 0.25 and not seated,
        "sit down": grounded and drop.max() > 0.25 and seated,
        "kick": grounded and ((lift > 0.35) & (ahead > 0.4)).any(),
        "wave": any(swings(hands[raised[:, side], side], 0.05) >= 4 for side in (0, 1)),
        "turn around": turned,
        "walk": not turned and steps >= 3 and length(pelvis - pelvis[0]).max() > 0.5,
    }
    return {action for action, holds in found.items() if holds}


def find_standing(clips: list[np.ndarray], frames: int, count: int) -> list[np.ndarray]:
    """The stillest upright stretch of some clips, played to and fro to last `frames`."""
    found = []
    for clip in (clip for clip in clips if len(clip) > 30):
        stretches = np.lib.stride_tricks.sliding_window_view(clip, 24, axis=0)[::4]
        movement = np.ptp(stretches, axis=-1).max((1, 2))
        still = np.moveaxis(stretches[movement.argmin()], -1, 0)
        height = still[0, :, 2]
        upright = height[SHOULDERS].min() - height[ANKLES].max() > 1.1
        if upright and movement.min() < 0.08 and height[WRISTS].max() < height[HIPS].min() + 0.2:
            found.append(np.pad(still, ((0, frames - len(still)), (0, 0), (0, 0)), "reflect"))
    return found[:: max(len(found) // count, 1)][:count]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("test", "val"), default="test")
    parser.add_argument("--ckpt")
    parser.add_argument("--scale", type=float, default=mocap.InbetweenSettings().text_scale)
    parser.add_argument("--frames", type=int, default=60)
    given = parser.parse_args()
    sets = Bench(given.split, None, []).sets.values()
    people = [x for clips in sets for x in find_standing(clips, given.frames + 2 * _CONTEXT, 4)]
    settings = mocap.InbetweenSettings(ckpt=given.ckpt, text_scale=given.scale, samples=5)

    net, gap, judged = load_model(settings), (_CONTEXT, _CONTEXT + given.frames), {}

    def verdicts(text: str) -> list[set[str]]:
        """Texts that are read alike give the same motion, so it is generated once."""
        cues = read_prompt(text, net).cues
        if cues not in judged:
            made = mocap.regenerate(as_motion(people, 30), *gap, replace(settings, text=text))
            judged[cues] = [judge(t.positions[_CONTEXT - 1 :]) for t in made.people.values()]
        return judged[cues]

    def share(action: str, texts: list[str]) -> str:
        return f"{np.mean([action in found for text in texts for found in verdicts(text)]):.0%}"

    rows = [
        [action, share(action, [""]), share(action, [action]), share(action, others.split("|"))]
        for action, others in PARAPHRASES.items()
    ]
    note = (
        f"The share of results that show the action, judged by rules on the joints. {len(people)} "
        f"held-out people stand, and {given.frames} frames are generated {settings.samples} times. "
        "The paraphrases were written after the phrases that prompts are compared with, and "
        "added none to them."
    )
    header = ("action", "no prompt", "its name", "six paraphrases")
    publish("In-betweening", "Text prompts", header, rows, note)


if __name__ == "__main__":
    main()
