"""From BlazePose's keypoints to anatomical joint centres. See docs/methods.md."""
