"""The Kinematic Encoder: Kinematic Attention Aggregation (KAA) and the variants it is compared to.

B counts windows, T frames and J joints.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from mmdm.nn.aggregation import Projections, aggregate
from mmdm.nn.layers import FourierEncoding, SelfAttentionBlock
from mmdm.settings import check_settings

VARIANTS = ("kaa", "trajectory-first", "s", "t", "s&t")
INDEX_SCALE = 0.2  # With this many cycles a frame or joint, neighbours get different encodings.


@dataclass(frozen=True)
class EncoderSettings:
    """The defaults are the paper's for completion and refinement."""

    width: int = 512
    depth: int = 9  # rounds
    heads: int = 4
    head_size: int = 32
    ffn_size: int = 512
    variant: str = "kaa"
    joint_width: int = 0  # of the joint tokens, where they are narrower than the pose tokens
    temporal_blocks: int = 1  # in each round of KAA

    def __post_init__(self) -> None:
        sizes = ("width", "depth", "heads", "head_size", "ffn_size", "temporal_blocks")
        checks = {f"{name} must be above 0": getattr(self, name) > 0 for name in sizes} | {
            f"variant must be one of {', '.join(VARIANTS)}": self.variant in VARIANTS,
            "joint_width must be 0 or a positive even number": (
                self.joint_width >= 0 and self.joint_width % 2 == 0
            ),
            "joint_width needs the variant kaa": not self.joint_width or self.variant == "kaa",
        }
        check_settings("encoder", checks)

    def block(self) -> SelfAttentionBlock:
        return SelfAttentionBlock(self.width, self.heads, self.head_size, self.ffn_size)


def _attention_mask(visible: Tensor | None) -> Tensor | None:
    """[B * M, 1, N, N] from `visible` [B, M, N]. A token always sees itself, so no row is empty."""
    if visible is None:
        return None
    itself = torch.eye(visible.shape[2], dtype=torch.bool, device=visible.device)
    return visible.flatten(0, 1)[:, None, None] | itself


def _attend_within_rows(block: nn.Module, tokens: Tensor, visible: Tensor) -> Tensor:
    """Attention along N in tokens [B, M, N, D], to those that are `visible` [B, M, N]."""
    return block(tokens.flatten(0, 1), _attention_mask(visible)).view_as(tokens)


class _Round(nn.Module):
    """The layers of one round of KAA."""

    def __init__(self, settings: EncoderSettings, joints: int) -> None:
        super().__init__()
        wide, narrow = settings.width, settings.joint_width
        self.structural = SelfAttentionBlock(narrow, 1, narrow, 0) if narrow else settings.block()
        self.temporal = nn.Sequential(*(settings.block() for _ in range(settings.temporal_blocks)))
        self.projections = None
        if narrow:
            self.shrink = nn.Sequential(nn.LayerNorm(wide), nn.Linear(wide, narrow))
            self.gather = nn.Linear((1 + joints) * narrow, wide)
            self.broadcast = nn.Sequential(nn.LayerNorm(wide), nn.Linear(wide, joints * narrow))
            self.projections = Projections(self.shrink, self.gather, self.broadcast)

    def forward(
        self, tokens: Tensor, summary: Tensor, visible: Tensor | None, extra: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        def temporal(poses: Tensor) -> Tensor:
            joined = poses if extra is None else torch.cat([poses, extra], dim=1)
            return self.temporal(joined)[:, : poses.shape[1]]

        if visible is not None:
            visible = nn.functional.pad(visible, (1, 0), value=True)
        structural = partial(self.structural, bias=_attention_mask(visible))
        return aggregate(torch, tokens, summary, structural, temporal, self.projections)


class KinematicEncoder(nn.Module):
    """Encodes joint tokens, and returns them with the kinematic condition."""

    def __init__(self, settings: EncoderSettings, joints: int) -> None:
        super().__init__()
        self.settings = s = settings
        self.token_width = s.joint_width or s.width
        self.joint_code = FourierEncoding(1, self.token_width, INDEX_SCALE)
        if s.variant in ("kaa", "trajectory-first"):
            self.summary = nn.Parameter(0.02 * torch.randn(s.width))
            self.rounds = nn.ModuleList(_Round(s, joints) for _ in range(s.depth))
        else:
            self.axes = [axis for axis in s.variant.split("&") for _ in range(s.depth)]
            self.blocks = nn.ModuleList(s.block() for _ in self.axes)

    def forward(
        self,
        tokens: Tensor,
        frame_code: Tensor,
        visible: Tensor | None = None,
        extra: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Encode tokens [B, T, J, token_width], of which only the `visible` [B, T, J] are read.

        `frame_code` [B or 1, T, width] encodes each frame's time. `extra` [B, E, width] joins the
        temporal attention of KAA. The condition is [B, T, width]; trajectory-first, [B, J, width].
        """
        if visible is not None:
            tokens = torch.where(visible[..., None], tokens, 0)
        joint_code = self.joint_code(torch.arange(tokens.shape[2], device=tokens.device)[:, None])
        joint_code = joint_code.to(tokens.dtype)
        if self.settings.variant == "kaa":
            return self._aggregate(tokens, frame_code, joint_code, visible, extra)
        if self.settings.variant == "trajectory-first":
            tokens, condition = self._aggregate(
                tokens.transpose(1, 2),
                joint_code[None],
                frame_code[:, None],
                None if visible is None else visible.transpose(1, 2),
                extra,
            )
            return tokens.transpose(1, 2), condition
        return self._cascade(tokens, frame_code[:, :, None] + joint_code, visible)

    def _aggregate(
        self,
        tokens: Tensor,
        row_code: Tensor,
        token_code: Tensor,
        visible: Tensor | None,
        extra: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Run the rounds of KAA on tokens [B, M, N, D], with one summary token for each row."""
        summary = self.summary.expand(*tokens.shape[:2], -1)
        for layer in self.rounds:
            tokens, summary = layer(tokens + token_code, summary + row_code, visible, extra)
        return tokens, summary

    def _cascade(
        self, tokens: Tensor, code: Tensor, visible: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Plain attention over joints (s) or frames (t); the condition is each frame's mean."""
        if visible is None:
            visible = torch.ones_like(tokens[..., 0], dtype=torch.bool)
        for axis, block in zip(self.axes, self.blocks, strict=True):
            if axis == "s":
                tokens = _attend_within_rows(block, tokens + code, visible)
            else:
                by_joint = (tokens + code).transpose(1, 2).contiguous()
                tokens = _attend_within_rows(block, by_joint, visible.transpose(1, 2)).transpose(
                    1, 2
                )
        share = visible / visible.sum(dim=2, keepdim=True).clamp(min=1)
        return tokens, (tokens * share[..., None]).sum(dim=2)
