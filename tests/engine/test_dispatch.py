"""The dispatcher hands out every item once, and keeps the workers busy."""

import heapq
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfdask.engine.dispatch import Dispatcher


def dispatch(seconds, workers, *, most=1024, slots=None, answers=True):
    """Run items with these durations. Return the end, the groups' count and the items done."""
    dispatcher = Dispatcher(len(seconds), workers=workers, most=most, report_interval=0)
    slots = slots or (lambda now: workers)
    now, events, order, groups, done = 0.0, [], count(), {}, []

    def begin(number):
        items, finished = groups[number]
        heapq.heappush(events, (now + seconds[items[finished]], next(order), number))

    while not dispatcher.is_finished:
        for number, items in dispatcher.start(slots(now)).items():
            assert 0 < len(items) <= most
            groups[number] = [items, 0]
            dispatcher.note_progress(number, 0, now)
            begin(number)
        if requests := dispatcher.requests(slots(now), now):
            for number, kept in requests.items():
                items, finished = groups[number]
                groups[number][0] = items = items[: max(kept, finished + 1)]
                dispatcher.shorten(number, len(items) if answers else None)
            continue
        now, _, number = heapq.heappop(events)
        groups[number][1] += 1
        items, finished = groups[number]
        if finished == len(items):
            done += dispatcher.finish(number, finished, now)
        else:
            dispatcher.note_progress(number, finished, now)
            begin(number)
    return now, len(groups), done


@given(st.integers(1, 300), st.integers(1, 40), st.integers(1, 50), st.booleans(), st.integers(0))
def test_every_item_is_done_once(total, workers, most, answers, seed):
    seconds = np.random.default_rng(seed).lognormal(0, 1.5, total)
    *_, done = dispatch(seconds, workers, most=most, answers=answers)
    assert sorted(done) == list(range(total))


@pytest.mark.parametrize("workers", [2, 16, 256])
@pytest.mark.parametrize("kind", ["uneven", "a slow quarter"])
def test_workers_stay_busy_with_few_groups(workers, kind):
    seconds = np.random.default_rng(0).uniform(0.7, 1.3, 64 * workers)
    if kind == "a slow quarter":
        seconds[len(seconds) // 4 :] /= 10
    end, groups, _ = dispatch(seconds, workers)
    assert seconds.sum() / workers / end > (0.95 if kind == "uneven" else 0.88)
    assert groups <= (2 if kind == "uneven" else 5) * workers


def test_workers_that_join_late_take_over_work():
    end, *_ = dispatch(np.ones(800), 1, slots=lambda now: 1 if now < 10 else 8)
    assert end < 10 + 790 / 8 + 2


def test_quick_items_are_not_moved():
    seconds = np.r_[np.full(10, 0.002), np.full(10, 0.004)]
    assert dispatch(seconds, 2)[1] == 2


@pytest.mark.parametrize(("items", "requests"), [(10, {}), (101, {0: 51})])
def test_only_a_long_stage_makes_groups_that_wait(items, requests):
    dispatcher = Dispatcher(items, workers=1, most=1024, report_interval=0)
    dispatcher.start(2)
    for done in (0, 1):
        dispatcher.note_progress(0, done, now=done)
    assert dispatcher.requests(1, now=1, room=2) == requests
