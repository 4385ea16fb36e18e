"""From BlazePose's keypoints to anatomical joint centres. See docs/anatomy.md."""
