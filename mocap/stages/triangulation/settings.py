"""Settings of the triangulation stage."""

from __future__ import annotations

from dataclasses import dataclass

from mmdm.settings import check_settings
from mocap.errors import MocapError


@dataclass(frozen=True)
class TriangulateSettings:
    """Settings of `triangulate`.

    Args:
        min_confidence: A keypoint with a lower confidence counts as unseen.
        outlier_sigmas: A view is left out of a joint if its reprojection error exceeds this many
            standard deviations of the measured noise.
        anatomy: Whether BlazePose's keypoints are first moved to the joint centres.

    Example:
        >>> import mocap
        >>> settings = mocap.TriangulateSettings(min_confidence=0.3, outlier_sigmas=3)
    """

    min_confidence: float = 0.05
    outlier_sigmas: float = 4.0
    anatomy: bool = True

    def __post_init__(self) -> None:
        low, sigmas = self.min_confidence, self.outlier_sigmas
        checks = {
            f"min_confidence is {low}: give 0 up to below 1": 0 <= low < 1,
            f"outlier_sigmas is {sigmas}: give 1 to 1000": 1 <= sigmas <= 1000,
        }
        check_settings("triangulate", checks, MocapError)
