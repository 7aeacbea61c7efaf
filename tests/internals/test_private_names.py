"""Private names of other libraries are still there, and no job needs them."""

import ast
import importlib
from pathlib import Path
from types import SimpleNamespace

import dask.array as da
import numba
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_worker
from numba.core import caching

import mfdask
from mfdask.compiled import kernel_cache
from mfdask.internals import dask as of_dask
from mfdask.internals import dask_jobqueue as of_jobqueue
from mfdask.internals import distributed as of_distributed
from mfdask.internals import numba as of_numba
from mfdask.internals import numba_compiler
from mfdask.internals.xarray import is_in_memory
from pipelines import generated
from tests.operations.helpers import threaded_cluster, until

# Python documents these, in spite of their underscores.
DOCUMENTED = {"_asdict", "_exit", "_field_defaults", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_private_names_of_other_libraries_are_used_only_in_one_package():
    package = Path(mfdask.__file__).parent
    files = [file for file in package.rglob("*.py") if file.parent.name != "internals"]
    ours, used = set(DOCUMENTED), set()
    for file in files:
        for node in ast.walk(ast.parse(file.read_bytes())):
            match node:
                case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                    ours.add(name)
                case ast.ClassDef(name=name) | ast.Name(name, ast.Store()):
                    ours.add(name)
                case ast.Attribute(ast.Name("self"), name, ast.Store()):
                    ours.add(name)
                case ast.Attribute(attr=name):
                    used.add((name, file.name))
                case ast.ImportFrom(module, names) if not module.startswith("mfdask"):
                    used |= {(n, file.name) for n in [*module.split("."), *(a.name for a in names)]}
    assert {(name, file) for name, file in used if is_private(name) and name not in ours} == set()


@pytest.mark.parametrize(
    "name",
    [
        "dask._task_spec:convert_legacy_graph",
        "dask.array.core:concatenate_shaped",
        "dask.blockwise:Blockwise",
        "dask.system:CPU_COUNT",
        "numba.core.compiler_lock:global_compiler_lock",
        "numba.core.runtime:rtsys",
    ],
)
def test_a_name_is_there(name):
    module, attribute = name.split(":")
    assert hasattr(importlib.import_module(module), attribute)


def test_a_job_goes_on_without_the_names_of_dask_and_xarray(monkeypatch):
    field, priors, _ = generated.colours((64, 96), 6, 4, 0.3)
    expected = mfdask.label(field, priors)
    lazy = da.from_array(field, (20, 50, 3)).rechunk((30, 30, 3))[::-1][::-1] + 0
    hidden = {"dask._task_spec", "dask.blockwise", "dask.system"}
    real = __import__

    # Dask itself still needs the names, so they are hidden only from mfdask.
    def importing(name, scope=None, *rest, **more):
        if name in hidden and scope and scope["__name__"] == of_dask.__name__:
            raise ImportError(name)
        return real(name, scope, *rest, **more)

    monkeypatch.setattr("builtins.__import__", importing)
    monkeypatch.setattr(of_dask, "da", SimpleNamespace(core=None))
    monkeypatch.setattr("mfdask.jobs.arrays.is_in_memory", lambda array: False)
    assert not of_dask.is_rule(lazy.dask.layers[lazy.name])
    for given in (field, lazy):
        xr.testing.assert_equal(mfdask.label(given, priors, chunks=32), expected)


def test_xarray_tells_what_is_in_memory():
    assert is_in_memory(xr.DataArray(np.ones(2)))
    assert not is_in_memory(xr.DataArray(da.ones(2)))


def test_a_worker_tells_its_limits_and_whether_a_task_is_wanted():
    def look():
        worker = get_worker()
        keys = worker.get_current_task(), "another"
        return of_distributed.limits_of(worker), [
            of_distributed.is_unwanted(worker, key) for key in keys
        ]

    with threaded_cluster(1) as cluster, Client(cluster) as client:
        assert client.submit(look).result() == ((None, 1), [False, True])
        client.register_plugin(of_distributed.RareChecks())
        until(lambda: cluster.workers[0].periodic_callbacks["heartbeat"].callback_time == 10_000)


def test_a_scheduler_and_a_worker_of_an_unknown_kind_are_left_alone():
    with pytest.raises(StopIteration):
        of_distributed.RareChecks().start(object()).send(None)
    assert not of_distributed.is_unwanted(object(), "key")
    assert of_distributed.limits_of(object()) == (None, None)


def test_the_command_and_the_keys_of_a_batch_job_are_found(tmp_path):
    from dask_jobqueue import SLURMCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    with SLURMCluster(
        cores=1,
        memory="1GB",
        security=True,
        shared_temp_directory=tmp_path,
        scheduler_options=options,
    ) as cluster:
        job = cluster.job_cls("tcp://a b", cores=1, memory="1GB")
        of_jobqueue.quote_in_command(job, ["tcp://a b"])
        assert "'tcp://a b'" in job.job_script()
        cluster.job_script()
        files = of_jobqueue.open_key_files(cluster)
        assert files
        for file in files:
            file.close()


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """A function that compiles a small kernel anew, or loads it from the cache."""
    (tmp_path / "small.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    kernel_cache.warn_once.cache_clear()

    def run():
        scope = {"__name__": __name__}
        exec(compile((tmp_path / "small.py").read_text(), tmp_path / "small.py", "exec"), scope)
        dispatcher = numba.njit(scope["double"], cache=True)
        kernel_cache.make_safe(dispatcher)
        assert dispatcher(2) == 4
        return dispatcher

    run()
    return run


def test_this_numba_loads_without_its_compiler(new_kernel, monkeypatch):
    monkeypatch.setattr(caching.Cache, "load_overload", lambda *_: None)
    assert new_kernel().stats.cache_hits, "check this Numba, and raise LAST_KNOWN_VERSION"


@pytest.mark.parametrize("known", [True, False])
def test_helpers_get_machine_code_only_from_a_later_numba(known, monkeypatch):
    if not known:
        monkeypatch.setattr(numba_compiler, "LAST_KNOWN_VERSION", (0, 0))
    options = numba_compiler.compiler_options

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options(inlined=True))
    def triple(x):
        return 3 * x

    assert numba.njit(lambda x: triple(x) + 1, **options(inlined=False))(2) == 7
    (compiled,) = triple.overloads.values()
    assert (f"{compiled.fndesc.mangled_name}:" in compiled.library.get_asm_str()) != known


def test_checksums_stay_on_with_a_later_numba(new_kernel, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(of_numba, "LAST_KNOWN_VERSION", (0, 0))
    assert new_kernel().stats.cache_hits
    assert not caplog.text
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-4] + b"0000")
    assert not new_kernel().stats.cache_hits
    assert "cannot be read, so it is compiled again" in caplog.text


@pytest.mark.parametrize("change", ["another way to load", "another cache"])
def test_checksums_do_not_switch_off_in_silence(new_kernel, monkeypatch, caplog, change):
    if change == "another cache":
        monkeypatch.setattr(of_numba, "cache_of", lambda dispatcher: None)
    else:
        files = caching.IndexDataCacheFile
        monkeypatch.setattr(files, "load", lambda f, key: files._load_data(f, f._load_index()[key]))
    assert new_kernel().stats.cache_hits
    assert "cannot check its compiled code" in caplog.text
