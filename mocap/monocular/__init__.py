"""3D motion from one camera. See docs/one-camera.md."""
