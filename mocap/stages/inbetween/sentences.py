"""Sentence embeddings by all-MiniLM-L6-v2, which is downloaded on first use."""

from __future__ import annotations

from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from mocap.io.downloads import Bundle, Member, fetch
from mocap.stages.detection.openvino_library import import_openvino

_REPOSITORY = "https://huggingface.co/Xenova/all-MiniLM-L6-v2/resolve/main/"
_FILES = {
    "tokenizer.json": "da0e79933b9ed51798a3ae27893d3c5fa4a201126cef75586296df9b4d2c62a0",
    "onnx/model.onnx": "759c3cd2b7fe7e93933ad23c4c9181b7396442a2ed746ec7c1d46192c469c46e",
}
_MAX_TOKENS = 64


def _fetch(name: str) -> Path:
    member = Member(name, name, _FILES[name])
    return fetch(Bundle("the sentence encoder", "minilm", _REPOSITORY + name, (member,))) / name


@cache
def _load() -> tuple[Tokenizer, Any]:
    tokenizer = Tokenizer.from_file(str(_fetch("tokenizer.json")))
    tokenizer.enable_padding()
    tokenizer.enable_truncation(_MAX_TOKENS)
    options = {"INFERENCE_PRECISION_HINT": "f32"}
    return tokenizer, import_openvino().Core().compile_model(
        _fetch("onnx/model.onnx"), "CPU", options
    )


@lru_cache
def embed(sentences: tuple[str, ...]) -> np.ndarray:
    """Unit vectors [N, 384], whose dot product is high for sentences of like meaning."""
    tokenizer, network = _load()
    encodings = tokenizer.encode_batch(list(sentences))
    tokens = np.array([encoding.ids for encoding in encodings])
    mask = np.array([encoding.attention_mask for encoding in encodings])
    inputs = {"input_ids": tokens, "attention_mask": mask, "token_type_ids": 0 * tokens}
    total = (network(inputs)[0] * mask[..., None]).sum(axis=1)
    return total / np.linalg.norm(total, axis=1, keepdims=True)
