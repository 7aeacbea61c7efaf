"""Run every benchmark in turn. To run only one, see python -m benchmarks.NAME --help."""

from importlib import import_module

from benchmarks.measure import hardware

NAMES = (
    "peers",
    "limit",
    "assembly",
    "quality",
    "auto",
    "marks",
    "brain",
    "scale",
    "budgets",
    "cluster",
    "object_store",
    "kills",
    "hosts",
    "grains_accuracy",
    "grains_speed",
    "grains_large",
)

if __name__ == "__main__":
    print(hardware())
    for name in NAMES:
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n{str(module.__doc__).splitlines()[0]}", flush=True)
        module.main([])
