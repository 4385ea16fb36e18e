"""A bag of the words of clips' descriptions, whose vectors are trained with the model."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

_STOP_WORDS = re.compile(
    "a|an|and|as|at|by|for|from|he|her|his|in|into|is|it|of|on|or|person|she|someone|subject|the|"
    "their|then|they|to|while|with"
)
_WORD = re.compile(r"[^\W\d_]+|\d+")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])")
# The weights were trained with these values.
_MIN_DESCRIPTIONS = 2  # A stem enters the vocabulary if it occurs in this many descriptions.
_WORD_SIZE = 24  # values in a word vector
_WORD_GAIN = 10  # scales up the word vectors, which start small


class Cue(NamedTuple):
    """What the model is told of one transition. The default tells it nothing."""

    action: str = ""  # one of its labels
    words: str = ""  # as in the descriptions of its training clips


def stem(word: str) -> str:
    """Strip suffixes, so that walk, walks, walked and walking become one word."""
    word = re.sub(r"(?<=.{3})(ing|ed|(?<!s)s)$", "", word.lower())
    return re.sub(r"(?<=.{3})e$", "", re.sub(r"(?<=..)([^aeiou\d])\1$", r"\1", word))


def content_words(text: str) -> list[str]:
    """The words of `text` that are not stop words, as they were written."""
    found = _WORD.findall(_CAMEL.sub(" ", text))
    return [word for word in found if not _STOP_WORDS.fullmatch(word.lower())]


def make_vocabulary(descriptions: Iterable[str]) -> tuple[str, ...]:
    """The stems found in two or more descriptions."""
    counts = Counter(
        s for text in descriptions for s in {stem(word) for word in content_words(text)}
    )
    return tuple(sorted(s for s, count in counts.items() if count >= _MIN_DESCRIPTIONS))


class WordEncoder(nn.Module):
    """The sum of learned word vectors. Word order is lost."""

    def __init__(self, vocabulary: Sequence[str], width: int) -> None:
        super().__init__()
        self.index = {word: i for i, word in enumerate(vocabulary)}
        self.vectors = nn.Linear(max(len(vocabulary), 1), _WORD_SIZE, bias=False)
        self.project = nn.Linear(_WORD_SIZE, width)

    def unknown_words(self, text: str) -> list[str]:
        return list(
            dict.fromkeys(word for word in content_words(text) if stem(word) not in self.index)
        )

    def prepare(self, texts: Sequence[str]) -> Tensor:
        """[N, vocabulary] of length one; zeros for a text with no known word."""
        bags = torch.zeros(len(texts), self.vectors.in_features)
        for bag, text in zip(bags, texts, strict=True):
            bag[[self.index[s] for s in map(stem, content_words(text)) if s in self.index]] = 1
        return nn.functional.normalize(bags, dim=1)

    def forward(self, prepared: Tensor) -> Tensor:
        return self.project(_WORD_GAIN * self.vectors(prepared))
