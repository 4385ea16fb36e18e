"""Reading a text prompt as the actions that the model knows, in their order."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from mmdm.inbetween.actions import SIDED
from mmdm.inbetween.network import Denoiser
from mmdm.inbetween.text import Cue, content_words, stem

# A clause means the action whose phrases it is most like. Those of "" mean none of them.
PHRASES = {
    "jump": "jump, hop, leap, bounce, jump up, jump into the air, jump on the spot, spring up, "
    "spring off the ground, leave the ground with both feet",
    "crouch": "crouch, crouch down, squat, squat down, duck, duck down, bend the knees deeply, "
    "get down low, lower the hips towards the heels, go down on the haunches, hunker down, cower",
    "sit down": "sit down, sit, sit on a chair, be seated, take a seat, rest on a stool, "
    "sink into an armchair, lower oneself onto a seat, perch on a bench",
    "bow": "bow, take a bow, bend over, bend forward at the waist, lean forward, stoop, "
    "pick something up",
    "raise arms": "raise arms, raise both arms, hands up, reach up, put both hands above the head",
    "walk": "walk, walk forward, take some steps, step forward, stroll, go on foot, march, "
    "saunter, wander, stride, amble, pace, move ahead on foot",
    "run": "run, run forward, jog, sprint, run fast, dash",
    "kick": "kick, kick a ball, front kick, kick with the leg, strike with the foot, punt, "
    "swing a leg forward, thrust a leg out",
    "punch": "punch, throw a punch, jab, hit with the fist, strike with the hand",
    "wave": "wave, wave a hand, wave hello, wave goodbye, greet somebody, say hello with the hand, "
    "say goodbye, move a raised hand from side to side",
    "turn around": "turn around, turn, turn back, spin, spin around, rotate the body, twirl, "
    "pivot, face the other way, face the opposite direction, make a half turn, swivel, "
    "wheel about, whirl",
    "": "stand, stand still, stand up, wait, stop, dance, swim, crawl, climb, lie down, fall over, "
    "roll, cartwheel, backflip, throw a ball, catch, juggle, clap, drink, eat, look around, nod, "
    "shrug, stretch, push, pull, carry a box, limp, sing, talk, sleep, play the guitar, "
    "cross the arms, scratch the head, point at something, type",
}
_MEANINGS = {phrase: action for action, text in PHRASES.items() for phrase in text.split(", ")}
_LEAST_SIMILARITY = 0.42  # Below this cosine a clause is like none of the phrases.
_CLAUSE_END = re.compile(
    r"[,;.]|\b(?:then|while|and(?!\s+(?:down|up|back|forth|out|again)\b))\b", re.IGNORECASE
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
    """Each clause becomes an action, or else the words of it that training descriptions had."""
    cues, ignored = [], []
    for clause in filter(content_words, map(str.strip, _CLAUSE_END.split(text))):
        unknown = net.text.unknown_words(clause)
        if _NEGATION.search(clause):
            ignored.append(clause)
        elif net.settings.actions and (action := find_action(clause)):
            cues.append(Cue(action=action))
        else:
            ignored += unknown
            if set(content_words(clause)) - set(unknown):
                cues.append(Cue(words=clause))
    return Prompt(tuple(cues), tuple(dict.fromkeys(ignored)))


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
