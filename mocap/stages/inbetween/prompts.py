"""Reading a text prompt as the actions that the model knows, in their order."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from mmdm.inbetween.actions import SIDED
from mmdm.inbetween.network import Denoiser
from mmdm.inbetween.text import Cue, content_words, stem

# A clause means the action whose phrases it is most like. Those of "" mean none of them.
PHRASES = {
    "jump": "jump, hop, leap, bounce, jump up, jump into the air, spring up, bound upwards, vault, "
    "spring off the ground, leave the ground with both feet, take off, lift off, get airborne, "
    "launch the body upwards",
    "crouch": "crouch, crouch down, squat, squat down, duck, duck down, bend the knees deeply, "
    "get down low, lower the hips towards the heels, go down on the haunches, hunker down, cower, "
    "make oneself small, huddle low",
    "sit down": "sit down, sit, sit on a chair, be seated, take a seat, rest on a stool, "
    "sink into an armchair, lower oneself onto a seat, perch on a bench, settle back on a couch",
    "bow": "bow, take a bow, bend over, bend forward at the waist, lean forward, stoop, "
    "pick something up",
    "raise arms": "raise arms, raise both arms, hands up, reach up, put both hands above the head",
    "walk": "walk, walk forward, take some steps, step forward, stroll, go on foot, march, "
    "saunter, wander, stride, amble, pace, move ahead on foot, go straight ahead, "
    "put one foot before the other, go across the room, head onwards",
    "run": "run, run forward, jog, sprint, run fast, dash",
    "kick": "kick, kick a ball, front kick, kick with the leg, strike with the foot, punt, "
    "swing a leg forward, thrust a leg out, boot it away, roundhouse kick, side kick",
    "punch": "punch, throw a punch, jab, hit with the fist, strike with the hand",
    "wave": "wave, wave a hand, wave hello, wave goodbye, greet somebody, say hello with the hand, "
    "say goodbye, move a raised hand from side to side, raise a hand, beckon, hail somebody",
    "turn around": "turn around, turn, turn back, spin, spin around, rotate the body, twirl, "
    "pivot, face the other way, face the opposite direction, make a half turn, swivel, "
    "wheel about, whirl, swing round, turn on the spot, about-face, do a 180, do a full circle, "
    "show the back",
    "": "stand, stand still, stand up, wait, stop, dance, swim, crawl, climb, lie down, fall over, "
    "roll, cartwheel, backflip, throw a ball, catch, juggle, clap, drink, eat, look around, nod, "
    "shrug, stretch, push, pull, carry a box, limp, sing, talk, sleep, play the guitar, "
    "cross the arms, scratch the head, point at something, type, handstand, land, come back down, "
    "open a window, kneel",
}
_MEANINGS = {phrase: action for action, text in PHRASES.items() for phrase in text.split(", ")}
_LEAST_SIMILARITY = 0.42  # Below this cosine a clause is like none of the phrases.
_STEP_END = re.compile(r"[;.]|\bthen\b", re.IGNORECASE)
_CLAUSE_END = re.compile(
    r",|\b(?:while|and(?!\s+(?:down|up|back|forth|out|again)\b))\b", re.IGNORECASE
)
_NEGATION = re.compile(r"\b(?:no|not|never|without)\b|n['\u2019]t\b", re.IGNORECASE)
# The subject of a sentence says nothing of the action, and would make all sentences alike.
_SUBJECT = re.compile(
    r"^\W*(?:(?:an?|the)\s+(?:person|man|woman|human|character|figure)|s?he|they|some(?:one|body))"
    r"\s+(?:(?:is|are)\s+)?",
    re.IGNORECASE,
)
_SIDES = ("left", "right")


@dataclass(frozen=True)
class Prompt:
    """What the model makes of a text."""

    cues: tuple[Cue, ...]  # in their order; none for a text without effect
    ignored: tuple[str, ...]  # the words or clauses that it does not know


def read_prompt(text: str, net: Denoiser) -> Prompt:
    """Read the steps of a text, which "then", a semicolon or a full stop divide."""
    steps = [_read_step(step, net) for step in _STEP_END.split(text)]
    ignored = dict.fromkeys(words for step in steps for words in step.ignored)
    return Prompt(tuple(cue for step in steps for cue in step.cues), tuple(ignored))


def _read_step(step: str, net: Denoiser) -> Prompt:
    """The actions of a step's clauses or, with none, its words that training descriptions had.

    People describe one action in several clauses, as in "bend the knees and get low". So an action
    that is repeated counts once, and the clauses beside it that name none take no time.
    """
    clauses = list(filter(content_words, map(str.strip, _CLAUSE_END.split(step))))
    ignored = [clause for clause in clauses if _NEGATION.search(clause)]
    clauses = [clause for clause in clauses if clause not in ignored]
    actions = [find_action(clause) if net.settings.actions else "" for clause in clauses]
    if any(actions):
        cues = [Cue(action=action) for action, _ in groupby(filter(None, actions))]
        ignored += [clause for clause, action in zip(clauses, actions, strict=True) if not action]
    else:
        unknown = [word for clause in clauses for word in net.text.unknown_words(clause)]
        cues = [Cue(words=c) for c in clauses if set(content_words(c)) - set(unknown)]
        ignored += unknown
    return Prompt(tuple(cues), tuple(ignored))


def find_action(clause: str) -> str:
    """The label that a clause means, or "". The right side is meant unless it says left."""
    clause = _SUBJECT.sub("", clause).lower()
    literal = {_stems(phrase): action for phrase, action in _MEANINGS.items()}
    action = literal.get(_stems(clause))
    if action is None:
        from mocap.stages.inbetween.sentences import embed

        similarity = embed(tuple(_MEANINGS)) @ embed((clause,))[0]
        nearest = [*_MEANINGS.values()][np.argmax(similarity)]
        action = nearest if similarity.max() >= _LEAST_SIMILARITY else ""
    if action in SIDED:
        return f"{action} {'left' if 'left' in content_words(clause) else 'right'}"
    return action


def _stems(phrase: str) -> frozenset[str]:
    return frozenset(stem(word) for word in content_words(phrase) if word not in _SIDES)
