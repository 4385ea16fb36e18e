# Live capture against programs that others wrote. MediaMTX must be on the PATH, or in $MEDIAMTX.
.PHONY: check-live

check-live: setup .venv-vmc/.installed
	$(PY) -m pytest -s tests/mocap/live/check_rtsp.py tests/mocap/live/check_vmc.py

.venv-vmc/.installed:
	$(PYTHON) -m venv .venv-vmc
	.venv-vmc/bin/python -m pip install -q "vmcp[osc4py3]==1.0.6"
	touch $@
