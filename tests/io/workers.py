"""Stand-ins for a job's workers, which treat calls as roughly as a cluster may."""

import pickle
from contextlib import contextmanager

from mfdask.workers import using_workers


class RoughWorkers:
    """Pickles each call and its result, runs the calls from last to first, and runs each twice."""

    def __init__(self, count, is_local=True):
        self.workers, self.is_local = count, is_local
        self.sizes = []  # of the pickled calls

    def count(self, memory):
        return self.workers

    def map(self, calls, memory):
        pickled = [pickle.dumps(call) for call in calls]
        self.sizes += map(len, pickled)
        with using_workers(None):
            results = [pickle.dumps(pickle.loads(call)()) for call in pickled[::-1]][::-1]
            for call in pickled:
                pickle.loads(call)()
        return map(pickle.loads, results)


@contextmanager
def rough_workers(count, is_local=True):
    workers = RoughWorkers(count, is_local)
    with using_workers(workers):
        yield workers
