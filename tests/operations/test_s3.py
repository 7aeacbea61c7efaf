"""Input, output and checkpoints in an object store: a moto server of our own, on loopback."""

import json
import pickle
import re
import sys
import time
import uuid

import cloudpickle
import fsspec
import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask import InputError
from mfdask.engine.executors import _ThreadBatch
from mfdask.jobs import lock, publishing
from mfdask.jobs.identity import Identity
from mfdask.jobs.workspace import workspace
from mfdask.storage import Location
from pipelines import generated
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import KILLED, PATIENCE, contents, finished, invoke, with_fault

KEYS = {"AWS_ACCESS_KEY_ID": "dummy-key-id", "AWS_SECRET_ACCESS_KEY": "dummy-secret-key"}


@pytest.fixture(scope="session")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(endpoint, sealed, tmp_path, monkeypatch):
    files = {
        name: str(tmp_path / "none") for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE")
    }
    settings = {"AWS_ENDPOINT_URL": endpoint, "AWS_DEFAULT_REGION": "us-east-1", "no_proxy": "*"}
    for name, value in (KEYS | files | settings).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(lock, "_POLL_SECONDS", 0.01)
    place = Location(f"s3://bucket-{uuid.uuid4().hex}")
    place.files.mkdir(place.url)
    return place


def stored(place):
    return {name: (place / name).read() for name in place.walk()}


def labels(place):
    return xr.open_zarr(place.url)["labels"].values


def test_from_store_to_store_with_no_credential_anywhere(job, bucket, expected, monkeypatch):
    graphs, start = [], _ThreadBatch.start

    def recorded(self, calls):
        graphs.append(cloudpickle.dumps(calls))
        return start(self, pickle.loads(graphs[-1]))

    monkeypatch.setattr(_ThreadBatch, "start", recorded)
    # Keys in fsspec's own settings become arguments of each file system.
    monkeypatch.setitem(
        fsspec.config.conf, "s3", dict(zip(("key", "secret"), KEYS.values(), strict=True))
    )
    field, output = bucket / "field.zarr", bucket / "results/out.zarr"
    assert invoke("convert", "field.npy", field).exit_code == 0
    with stopping_after(1), pytest.raises(Crash):
        job.run(field.url, output=output.url)
    checkpoint = stored(bucket)
    assert "results/out.zarr.partial/job.json" in checkpoint
    assert not output.exists()
    assert "unfinished" in invoke("info", output).stderr

    words = ["label", field, *job.words("--resume", output=output.url)[2:]]
    outcome = invoke(*words)
    assert "Resuming from s3://" in outcome.stderr
    np.testing.assert_array_equal(labels(output), expected)
    assert "finished already" in invoke(*words).stderr
    assert ((bucket / "results").names(), job.left()) == (["out.zarr"], [])
    everything = [*graphs, *checkpoint.values(), *stored(bucket).values(), outcome.output_bytes]
    assert any(b"field.zarr" in graph for graph in graphs)
    assert not any(key.encode() in part for key in KEYS.values() for part in everything)


def test_a_study_goes_from_store_to_store(job, bucket):
    fields, output = [bucket / f"sub-{n}/field.zarr" for n in (1, 2)], bucket / "study"
    words = ["label", *fields, output, "--each", "file", "--priors", "priors.npy"]
    for field, status, flags in zip(fields, (2, 0), ([], ["--resume"]), strict=True):
        assert invoke("convert", "field.npy", field).exit_code == 0
        outcome = invoke(*words, *flags)
        assert outcome.exit_code == status, outcome.output
    alone = mfdask.label("field.npy", "priors.npy")["labels"]
    np.testing.assert_array_equal(labels(output / "sub-2/field.zarr"), alone)
    assert output.names() == ["model.zarr", "study.json", "sub-1", "sub-2", "table.csv"]
    assert b"\nsub-2/field.zarr,0," in (output / "table.csv").read()


def test_a_killed_overwrite_resumes_on_processes(job, bucket, expected):
    job.run(variant="nearest", chunks=96)
    for name, content in contents(job.output).items():
        (bucket / "out.zarr" / name).write(content)
    words = job.words("--resume", "--overwrite", output=(bucket / "out.zarr").url)
    assert finished(with_fault("SIGKILL-stuck", 1, words))[0] == KILLED
    status, log = finished([sys.executable, "-m", "mfdask", *words, "--scheduler", "processes"])
    assert (status, "Resuming from" in log, "Traceback" in log) == (0, True, False), log
    np.testing.assert_array_equal(labels(bucket / "out.zarr"), expected)
    assert bucket.names() == ["out.zarr"]


@pytest.mark.parametrize("recovers", [True, False], ids=["an error", "a crash"])
def test_a_failed_overwrite_keeps_the_old_result(bucket, monkeypatch, recovers):
    output, copy = bucket / "out.zarr", publishing._copy

    def store(place, text):
        (place / "labels/c/0").write(text.encode())
        attributes = {"mfdask": "labels", "mfdask_version": text, "contents": ["labels"]}
        (place / "zarr.json").write(json.dumps({"attributes": attributes}).encode())

    def torn(source, target):
        if target != output or (recovers and source.url.endswith("replaced")):
            return copy(source, target)
        (output / "labels/c/1").write(b"new")
        raise Crash

    store(output, "old")
    old = stored(output)
    with monkeypatch.context() as patch, workspace(output.url, [], overwrite=True) as space:
        patch.setattr(publishing, "_copy", torn)
        space.begin(Identity({}), {})
        store(space.result, "new")
        with pytest.raises(Crash):
            space.publish()
    if not recovers:
        assert "zarr.json" not in output.names()
        with pytest.raises(InputError, match="exists already"), workspace(output.url, []):
            pass
    assert stored(output) == old
    assert space.has_checkpoint


def test_what_others_stored_is_spared(job, bucket):
    for name in ("out.zarr/notes.txt", "out.zarr2/notes.txt", "new.zarr.partial.txt"):
        (bucket / name).write(b"mine")
    before = stored(bucket)
    with pytest.raises(InputError, match="not written by mfdask"):
        job.run(output=(bucket / "out.zarr").url, overwrite=True)
    with pytest.raises(InputError, match="uniform"):
        job.run(output=(bucket / "new.zarr").url, weights="uniform:0")
    assert stored(bucket) == before


def test_a_second_job(job, bucket):
    url = (bucket / "out.zarr").url
    with workspace(url, []), pytest.raises(InputError, match="in use by another job"):
        job.run(output=url, resume=True)
    assert not bucket.walk()


@pytest.mark.parametrize(
    ("field", "output", "message"),
    [
        ("field.npy", "s3://absent/out.zarr", "the bucket absent does not exist"),
        ("s3://absent/field.zarr", "out.zarr", "the bucket absent does not exist"),
        ("{}/field.zarr", "out.zarr", "no Zarr array or group here"),
        ("field.npy", "{}/out.png", "only a .zarr result"),
        ("field.npy", "{}", "give a bucket, and a name in it"),
        ("field.npy", "s3://id:hush@bucket/out.zarr", "must not hold credentials"),
        ("s3://id:hush/hush@bucket/field.zarr", "out.zarr", "must not hold credentials"),
        ("{}/field.zarr?signature=hush", "out.zarr", "must not hold credentials"),
    ],
)
def test_a_bad_url(job, bucket, field, output, message):
    outcome = invoke("label", field.format(bucket), output.format(bucket), "--priors", 2)
    assert (outcome.exit_code, message in outcome.stderr) == (2, True), outcome.stderr
    assert "hush" not in outcome.output
    assert (bucket.walk(), job.left()) == ([], [])


@pytest.mark.parametrize("name", ["*.zarr", "[ab].zarr", "a#2.zarr", "a;b %41::c.zarr"])
def test_a_key_is_taken_as_it_is_written(job, bucket, expected, name):
    for neighbour in ("a", "a.zarr/labels/c/0/0", "a.zarr.partial/state/x", "b.zarr/zarr.json"):
        (bucket / neighbour).write(b"mine")
    before, field = stored(bucket), bucket / f"in{name}"
    assert invoke("convert", "field.npy", field).exit_code == 0
    job.run(field.url, output=(bucket / name).url, variant="nearest", chunks=96)
    result = job.run(field.url, output=(bucket / name).url, overwrite=True, chunks=96)
    np.testing.assert_array_equal(result["labels"], expected)
    after = stored(bucket)
    others = {key: after[key] for key in after if key.partition("/")[0] not in (name, field.name)}
    assert others == before


@pytest.fixture
def denied(monkeypatch):
    """Parts of keys that the server refuses to delete, one by one, as a bucket policy does."""
    from moto.s3.responses import S3Response

    parts, serve = [], S3Response._bucket_response_delete_keys

    def delete(self, bucket_name, *rest, **more):
        keys = re.findall("<Key>(.*?)</Key>", self.body.decode())
        refused = [key for key in keys if any(part in key for part in parts)]
        if not refused:
            return serve(self, bucket_name, *rest, **more)
        for key in set(keys) - set(refused):
            self.backend.delete_object(bucket_name, key)
        errors = "".join(f"<Error><Key>{k}</Key><Code>AccessDenied</Code></Error>" for k in refused)
        return 200, {}, f"<DeleteResult>{errors}</DeleteResult>"

    monkeypatch.setattr(S3Response, "_bucket_response_delete_keys", delete)
    return parts


@pytest.mark.parametrize("part", ["out.zarr/", "out.zarr/labels/c/"])
def test_denied_deletes_never_mix_old_and_new_labels(job, bucket, expected, denied, part):
    output = bucket / "out.zarr"
    job.run(output=output.url, variant="nearest")
    old = stored(output)
    denied.append(part)
    words = job.words("--overwrite", "--resume", "--chunks", 96, output=output.url)
    outcome = invoke(*words)
    assert (outcome.exit_code, "refused to delete" in outcome.stderr) == (1, True), outcome.stderr
    assert stored(output) == old
    denied.clear()
    assert "Resuming from" in invoke(*words).stderr
    np.testing.assert_array_equal(labels(output), expected)


def test_a_first_job_needs_no_right_to_delete(job, bucket, expected, denied):
    denied.append("out.zarr")
    outcome = invoke(*job.words("--chunks", 96, output=(bucket / "out.zarr").url))
    assert (outcome.exit_code, "cannot be deleted" in outcome.stderr) == (0, True), outcome.stderr
    np.testing.assert_array_equal(labels(bucket / "out.zarr"), expected)


def test_a_job_whose_lease_was_taken_over_stops(job, bucket, monkeypatch):
    # A renewal that is under way would write over the other lease.
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", PATIENCE)
    partial, taken = bucket / "out.zarr.partial", {}

    def take_over():
        theirs = {"host": "another-node", "pid": 1, "born": 0, "token": "theirs"}
        (partial / "lock").write(json.dumps(theirs | {"until": time.time() + 60}).encode())
        taken.update(stored(bucket))

    with stopping_after(1, take_over), pytest.raises(InputError, match="lost its lock"):
        job.run(output=(bucket / "out.zarr").url)
    # It may finish its stage, in the folder that is its own.
    now = stored(bucket)
    assert all("/job-" in name for name, _ in now.items() ^ taken.items())
    assert now.keys() >= taken.keys()


def test_a_field_that_has_lost_an_object_is_refused(job, bucket):
    assert invoke("convert", "field.npy", bucket / "field.zarr", "--chunks", 32).exit_code == 0
    (bucket / "field.zarr/field/c/1/2/0").remove()
    with pytest.raises(InputError, match="lost the chunk field/c/1/2/0"):
        job.run((bucket / "field.zarr").url)


def test_grains_in_a_store_equal_those_on_a_disk(job, bucket):
    field = generated.orientations((64, 128), 12, 12, 0.5, unindexed=0.05).field
    options = {"symmetry": "m-3m", "chunks": 64}
    xr.testing.assert_identical(
        mfdask.grains(field, output=(bucket / "out.zarr").url, **options).load(),
        mfdask.grains(field, output="out.zarr", **options).load(),
    )


def requests_from_now(monkeypatch):
    from moto.s3.responses import S3Response

    requests, serve = [], S3Response._key_response

    def counted(self, request, url, *rest):
        requests.append((request.method, url))
        return serve(self, request, url, *rest)

    monkeypatch.setattr(S3Response, "_key_response", counted)
    return requests


def test_the_rows_of_a_chunk_cost_few_requests(job, bucket, monkeypatch):
    field = generated.orientations((128, 192), 40, 40, 0.5, unindexed=0.05).field
    requests = requests_from_now(monkeypatch)
    mfdask.grains(field, symmetry="m-3m", chunks=64, output=(bucket / "out.zarr").url, workers=1)
    of_chunk = [method for method, url in requests if url.endswith("/1.1")]
    # Each of three passes writes one file. Its rows are read once, and so are the maps of two.
    assert sorted(of_chunk) == ["GET"] * 5 + ["PUT"] * 3


def test_a_chunk_costs_few_requests(job, bucket, monkeypatch):
    assert invoke("convert", "field.npy", bucket / "field.zarr", "--chunks", 32).exit_code == 0
    requests = requests_from_now(monkeypatch)
    job.run((bucket / "field.zarr").url, output=(bucket / "out.zarr").url, variant="nearest")
    of_chunk = [method for method, url in requests if re.search(r"/c/1/1(/0)?$|/1\.1$", url)]
    # The survey and the pass read the input. The state is written and read, and so are the labels.
    assert sorted(of_chunk) == ["GET"] * 3 + ["PUT"] * 3


def test_an_outage_names_the_url(job, bucket, monkeypatch):
    from botocore.exceptions import EndpointConnectionError

    def unreachable(*_):
        raise EndpointConnectionError(endpoint_url="the store")

    def outage():
        monkeypatch.setattr("aiobotocore.client.AioBaseClient._make_api_call", unreachable)
        monkeypatch.setattr(bucket.files, "retries", 1)

    with stopping_after(1, outage):
        outcome = invoke(*job.words(output=(bucket / "out.zarr").url))
    assert outcome.exit_code == 1
    assert re.search(f"Error: {bucket}/out.zarr.partial.*: the request failed", outcome.stderr)


@pytest.mark.parametrize("where", ["disk", "S3"])
def test_a_job_lists_only_the_first_files_of_its_input(job, bucket, expected, monkeypatch, where):
    field = bucket / "field.zarr" if where == "S3" else Location.of("field.zarr")
    invoke("convert", "field.npy", field, "--chunks", 32)
    monkeypatch.setattr("mfdask.storage.input_files._FILES_IN_A_SAMPLE", 3)
    listed, versions = [], Location.versions
    monkeypatch.setattr(
        Location, "versions", lambda *given: listed.append(versions(*given)) or listed[-1]
    )
    np.testing.assert_array_equal(job.run(field.url)["labels"], expected)
    assert max(map(len, listed)) == 3
    # A chunk beyond those files is missed no less if it is lost.
    (field / "field/c/1/2/0").remove_file()
    with pytest.raises(InputError, match="lost the chunk field/c/1/2/0"):
        job.run(field.url, overwrite=True)


def test_a_short_page_is_not_taken_for_the_whole_listing(bucket, monkeypatch):
    for name in "abcd":
        (bucket / "array" / name).write(name.encode())
    expected, request = (bucket / "array").versions(3), Location._request

    def shortened(location, *arguments, **keywords):
        one_key = {"MaxKeys": 1} if "MaxKeys" in keywords else {}
        return request(location, *arguments, **keywords | one_key)

    monkeypatch.setattr(Location, "_request", shortened)
    assert list(expected) == ["a", "b", "c"]
    assert (bucket / "array").versions(3) == expected
