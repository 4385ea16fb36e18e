"""BlazePose (Bazarevsky et al., 2020), a single-person pose estimator, extended to several people.

A *region* (of interest) is float64 [2, 2] in pixels: the mid-hip, and a point beyond the head on
the circle around the mid-hip that holds the whole body. Most distances are in radii of that circle.

Thresholds marked "tuned" were set on the two treadmill takes and Shelf's five images, with
OpenPose's keypoints as the reference and without Shelf's annotations (docs/detectors.md).
"""
