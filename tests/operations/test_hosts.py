"""Workers on several hosts, which are network namespaces. One is frozen, cut off or killed."""

import pytest

from benchmarks import hosts


def test_two_jobs_in_a_row_outlast_each_fault():
    if reason := hosts.why_not_possible():
        pytest.skip(reason)
    assert hosts.runs(hosts.FAULTS) == [(fault, True) for fault in hosts.FAULTS]
