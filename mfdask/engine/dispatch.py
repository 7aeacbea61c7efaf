"""Deciding which worker does what. This sees only counts and times, and does no work itself.

A stage is a row of *items*, which are chunks or whole shards. Each worker first gets an equal
*group* of them. A worker that has finished takes over the end of the group that has most left.

Small groups that Dask hands out would be simpler. But each reads its halo anew, and they share
uneven work badly. docs/performance.md compares the two.
"""

import heapq
import math
from collections import deque
from dataclasses import dataclass
from itertools import count, pairwise

# Starting a group costs about this share of an item's time, because its halo is read again.
_COST_OF_START = 0.3
# Work is moved only if that ends the group sooner by these seconds, and by some more for each
# worker, because a busy scheduler is slow to move it.
_LEAST_GAIN = 0.05
_LEAST_GAIN_PER_WORKER = 0.0002
# Work is also cut off to wait for a worker that a cluster may add, if that gains this many seconds.
_GAIN_WORTH_A_WORKER = 10.0


@dataclass
class _Running:
    """A group that has been sent to a worker."""

    items: range
    sent: int  # how many items it had at first
    done: int = 0
    heard: float | None = None  # when the worker last reported, if it has started
    pace: float = 0  # the seconds for each item between its last two reports
    takers: int = 0  # how many idle workers wait for its answer to a request for its end


class Dispatcher:
    """Hands out `total` items in numbered groups of at most `most`, to about `workers` workers.

    A group reports its progress after an item, but only once in `report_interval` seconds.
    """

    def __init__(self, total: int, *, workers: int, most: int, report_interval: float) -> None:
        self.report_interval = report_interval
        self.workers = workers
        groups = workers * math.ceil(total / most / workers)
        self.waiting = deque(_split(range(total), groups))
        self.running: dict[int, _Running] = {}
        self._numbers = count()
        self._items_timed = 0
        self._seconds_timed = 0.0

    @property
    def is_finished(self) -> bool:
        return not (self.waiting or self.running)

    def start(self, slots: int) -> dict[int, range]:
        """Return the groups to start now, if `slots` of them can run at a time."""
        started = {}
        while self.waiting and len(self.running) < slots:
            number = next(self._numbers)
            started[number] = self.waiting.popleft()
            self.running[number] = _Running(started[number], sent=len(started[number]))
        return started

    def note_progress(self, number: int, done: int, now: float) -> None:
        """Note that a group has finished `done` of its items."""
        if group := self.running.get(number):
            if group.heard is not None and done > group.done:
                group.pace = (now - group.heard) / (done - group.done)
                self._items_timed += done - group.done
                self._seconds_timed += now - group.heard
            group.done = done
            group.heard = now

    def finish(self, number: int, done: int, now: float) -> range:
        """End a group that has done `done` items. Return those, without any that it gave up."""
        self.note_progress(number, done, now)
        self.shorten(number, done)
        return self.running.pop(number).items

    def shorten(self, number: int, kept: int | None) -> None:
        """Note that a group does only its first `kept` items. None means that it did not answer."""
        if group := self.running.get(number):
            if kept is None:
                group.heard = None
            else:
                self.waiting.extend(_split(group.items[kept:], max(group.takers, 1)))
                if kept >= len(group.items):
                    group.done = len(group.items) - 1
                group.items = group.items[:kept]
            group.takers = 0

    def requests(self, slots: int, now: float, *, room: int = 0) -> dict[int, int]:
        """Return the groups that should give up their ends, and how many items each should keep.

        `slots` groups can run at a time. In a long stage, more are made to wait, up to `room`.
        """
        least_gain = _LEAST_GAIN + _LEAST_GAIN_PER_WORKER * self.workers
        if len(self.running) < slots:
            return self._requests(slots, now, least_gain)
        return self._requests(room, now, least_gain + _GAIN_WORTH_A_WORKER)

    def _requests(self, slots: int, now: float, least_gain: float) -> dict[int, int]:
        groups = self.running
        if self.waiting or len(groups) >= slots or not self._seconds_timed:
            return {}
        idle = slots - len(groups) - sum(group.takers for group in groups.values())
        mean = self._seconds_timed / self._items_timed
        estimates = {
            number: self._estimate(group, now - group.heard, mean)
            for number, group in groups.items()
            if group.heard is not None and not group.takers and len(group.items) > group.done + 1
        }
        longest = [(-left * pace, number) for number, (left, pace) in estimates.items() if left > 1]
        heapq.heapify(longest)
        kept = {}
        while idle > 0 and longest:
            negated_end, number = heapq.heappop(longest)
            group, (left, pace) = groups[number], estimates[number]
            given, end = _share(left, group.takers + 1)
            if -negated_end - end * pace >= least_gain:
                group.takers += 1
                kept[number] = len(group.items) - given
                heapq.heappush(longest, (-end * pace, number))
                idle -= 1
        return kept

    def _estimate(self, group: _Running, silence: float, mean: float) -> tuple[float, float]:
        """Return how many items a group has left, and the seconds for each.

        The count includes the rest of the current item. `mean` is the pace of all groups.
        """
        pace = (group.pace + mean) / 2 if group.pace else mean
        left = len(group.items) - group.done
        if silence > self.report_interval + 2 * pace:
            # It is on a slow item, and the next ones may be slow too.
            return left - 0.5, silence - self.report_interval
        return left - min(silence / pace, max(self.report_interval / pace, 0.8)), pace


def _share(left: float, takers: int) -> tuple[int, float]:
    """Return how many of `left` items the takers should get, and when the last one then ends."""
    even = (left - _COST_OF_START) * takers / (takers + 1)
    choices = [
        (max(left - given, math.ceil(given / takers) + _COST_OF_START), given)
        for given in (max(math.floor(even), 1), math.floor(even) + 1)
    ]
    end, given = min(choices)
    return given, end


def _split(items: range, parts: int) -> list[range]:
    """Cut `items` into `parts` of nearly equal length, the longer first, and none empty."""
    size, longer = divmod(len(items), parts)
    edges = [n * size + min(n, longer) for n in range(min(parts, len(items)) + 1)]
    return [items[start:stop] for start, stop in pairwise(edges)]
