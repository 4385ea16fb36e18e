import numpy as np
import pytest

from benchmarks.gaps import as_motion
from benchmarks.text import PARAPHRASES, judge
from mmdm import body
from mocap import InbetweenSettings, inbetween, regenerate
from mocap.errors import MocapError
from mocap.stages.inbetween.gap_filling import load_model
from mocap.stages.inbetween.prompts import PHRASES, find_action, read_prompt
from mocap.stages.inbetween.stage import INBETWEEN


def standing(frames):
    pose = body.REST_POSE.copy()
    pose[body.indices("wrist")] = [[0.06, 0.23, -0.27], [0.06, -0.23, -0.27]]
    return as_motion([np.tile(pose, (frames, 1, 1))], 30)


def perform(text, frames=60):
    return regenerate(standing(frames + 24), 12, frames + 12, InbetweenSettings(text=text))


@pytest.mark.parametrize("action", ["", *PARAPHRASES])
def test_somebody_who_stands_does_what_the_text_says(action):
    result = perform(action)
    assert judge(result.people["0"].positions) == {action} - {""} and not result.notes


def test_clauses_follow_each_other_and_name_their_side():
    result = perform("The person jumps, then kicks left", 120)
    assert result.stat(INBETWEEN).actions == ("jump", "kick left")
    poses = result.people["0"].positions
    assert (judge(poses[:72]), judge(poses[72:])) == ({"jump"}, {"kick"})
    left, right = poses[72:, body.indices("ankle"), 2].max(0)
    assert left > right + 0.2


@pytest.mark.parametrize(
    ("text", "actions"),
    [
        ("squat down and stand up", ["crouch"]),
        ("raise a hand and wave", ["wave right"]),
        ("hop, then leap", ["jump", "jump"]),
    ],
)
def test_clauses_that_describe_one_action_give_it_all_the_time(text, actions):
    prompt = read_prompt(text, load_model(InbetweenSettings()))
    assert [cue.action for cue in prompt.cues] == actions


def test_aligning_puts_the_second_motion_where_the_text_leads():
    settings = InbetweenSettings(frames=120, text="turn around and walk", align=True)
    poses = inbetween(standing(10), standing(10), settings).people["0"].positions
    left_hip, right_hip = poses[-1, body.HIPS]
    assert left_hip[0] < -1 and left_hip[1] < right_hip[1]


def test_what_the_model_cannot_do_gets_a_note():
    result = perform("don't jump, dance, then wave", 20)
    ignored, vague, short = result.notes
    assert "don't jump" in ignored and "dance: this has little effect" in vague and "0.9 s" in short


def test_paraphrases_are_understood_and_nonsense_is_not():
    cases = {text: action for action, texts in PARAPHRASES.items() for text in texts.split("|")}
    assert not cases.keys() & set(", ".join(PHRASES.values()).split(", "))
    try:
        right = [find_action(text).startswith(action) for text, action in cases.items()]
    except MocapError as error:
        pytest.skip(str(error))
    assert np.mean(right) >= 0.8 and not find_action("the weather is nice")
