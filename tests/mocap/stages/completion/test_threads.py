from threadpoolctl import threadpool_limits

from mocap.stages.completion import methods
from mocap.stages.completion.settings import RefineSettings


def test_windows_run_on_all_cores_while_a_run_limits_blas(monkeypatch):
    monkeypatch.setattr(methods, "usable_cores", lambda: 2)
    with threadpool_limits(1, "blas"), methods.open_method(RefineSettings()) as (_, threads):
        assert threads == 2
