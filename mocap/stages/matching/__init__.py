"""Matching: multi-view, multi-person tracking, which decides whose each detection is.

1. `initial_noise` measures each camera's noise, and `inputs` turns detections into rays.
2. `tracker` is causal. In each frame it predicts the tracks (`kalman`), assigns detections to them
   (`association`), starts new ones (`initialisation`) and updates them. `likelihoods` has its
   scores, and `state` its data. `online` runs it on a live stream.
3. `identities` passes it over a take three times. It then cuts the tracks into `tracklets`, mends
   their `pairing` and `sides`, drops `pictures`, and joins the rest by `linking` (`limb_lengths`).
4. `stage` gathers each person's keypoints from the `labels`, and drops reflections (`mirrors`).
"""
