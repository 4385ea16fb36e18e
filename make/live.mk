# Live capture against programs that others wrote. MediaMTX must be on the PATH, or in $MEDIAMTX.
.PHONY: check-live

check-live: setup
	$(PY) -m pytest -s tests/mocap/live/check_rtsp.py
