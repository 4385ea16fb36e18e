# Calibration and sync against the real data's own rigs; takes a few minutes. Needs $MOCAP_DATA.
.PHONY: test-calibration

test-calibration: setup
	$(PY) -m pytest -s tests/mocap/rig/check_targets.py
