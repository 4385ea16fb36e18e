import threading

import pytest

from mocap.parallel import parallel_map, usable_cores


@pytest.mark.parametrize(("limit", "cores"), [("", 8), ("2", 2), ("3,1", 3), ("64", 8), ("0", 8)])
def test_the_cores_are_the_containers_within_the_thread_limit(monkeypatch, limit, cores):
    monkeypatch.setattr("loky.cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert usable_cores() == cores


def test_results_keep_the_order_of_jobs_that_finish_in_another():
    second_done = threading.Event()

    def work(job):
        if job == 0:
            assert second_done.wait(60)
        second_done.set()
        return job * job

    assert list(parallel_map(work, range(5), 2)) == [(job, job * job) for job in range(5)]


def test_jobs_are_drawn_on_the_callers_thread_with_bounded_lookahead():
    threads = []
    jobs = (threads.append(threading.current_thread()) for _ in range(100))
    for done, _ in enumerate(parallel_map(lambda job: job, jobs, 3), start=1):
        assert len(threads) <= done + 3
    assert threads == 100 * [threading.current_thread()]


def test_an_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda job: 1 / job, [1, 0, 2], 2))
