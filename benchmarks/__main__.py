"""Run every benchmark in turn. To run only one, see python -m benchmarks.NAME --help."""

import argparse
from importlib import import_module

from benchmarks.measure import hardware

NAMES = (
    "peers",
    "limit",
    "earlier",
    "assembly",
    "quality",
    "auto",
    "marks",
    "view",
    "brain",
    "study",
    "scale",
    "budgets",
    "cluster",
    "object_store",
    "kills",
    "hosts",
    "grains_accuracy",
    "grains_speed",
    "grains_large",
    "parents",
    "registration",
)

if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(hardware())
    for name in NAMES:
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n{str(module.__doc__).splitlines()[0]}", flush=True)
        module.main([])
