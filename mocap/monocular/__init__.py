"""3D motion from one camera. See docs/methods.md."""
