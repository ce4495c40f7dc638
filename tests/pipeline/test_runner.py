import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from stc.pipeline.runner import Task, ThisThread, Workers

SIZES = (3, 0, 1, 4)  # of each flow's steps


def flows(work):
    def flow(name):
        for step, size in enumerate(SIZES):
            yield [Task(work, (name, step, number)) for number in range(size)]

    return map(flow, "abc")


EVERY = [(name, step, number) for name in "abc" for step, size in enumerate(SIZES) for number in range(size)]


def test_one_worker_ends_a_flow_before_it_starts_the_next():
    calls = []
    Workers(ThisThread()).run(flows(lambda *call: calls.append(call)))
    assert calls == EVERY


@pytest.mark.parametrize("slots", [1, 2, 5])
def test_a_step_waits_for_the_one_before_and_no_more_than_the_slots_are_under_way(slots):
    lock, under_way, ended, counts = threading.Lock(), set(), [], []

    def work(*call):
        with lock:
            assert all(each in ended for each in EVERY if each[0] == call[0] and each[1] < call[1])
            under_way.add(call)
            counts.append(len(under_way))
        time.sleep(0.01 * (1 + call[2]))
        with lock:
            under_way.remove(call)
            ended.append(call)

    with ThreadPoolExecutor(len(EVERY)) as threads:
        Workers(threads, slots, slots).run(flows(work))
    assert sorted(ended) == EVERY and min(slots, 2) <= max(counts) <= slots


def test_an_error_ends_the_run():
    calls = []
    with pytest.raises(ZeroDivisionError):
        Workers(ThisThread()).run(flows(lambda *call: calls.append(call) or 1 / (call[1] - 2)))
    assert calls == EVERY[:4]
