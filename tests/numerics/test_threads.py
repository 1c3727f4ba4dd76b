import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from nlrd_jax._numerics import threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)


def test_two_items_run_at_once_and_inner_calls_take_no_more_threads():
    both = threading.Barrier(2, timeout=20)

    def work(item):
        both.wait()
        return item, threads.side_by_side(lambda _: threading.get_ident(), "ab") == [
            threading.get_ident()
        ] * 2

    assert threads.side_by_side(work, range(6)) == [(item, True) for item in range(6)]


def test_an_error_stops_the_work_that_has_not_begun():
    begun = []
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side(lambda item: begun.append(item) or 1 / item, range(100))
    assert len(begun) <= 5


def test_blas_gets_its_threads_back_after_two_limits_at_once():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def limited(seconds):
        with threads.one_blas_thread():
            time.sleep(seconds)
            return counts()

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before, other = counts(), pool.submit(limited, 0.05)
        assert 1 in limited(0.02) and other.result()
        assert counts() == before
