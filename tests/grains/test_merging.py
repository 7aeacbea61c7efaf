"""Merging on tables in storage gives exactly what the plain version in memory gives."""

import tracemalloc

import numpy as np
import pytest

import mfdask
from mfdask.crystal.misorientation import symmetries
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.grain_finding.cleaning import RegionSums
from mfdask.grain_finding.means import CELLS
from mfdask.microstructure import tasks
from mfdask.microstructure.merging.grains import merge_regions, region_rows
from mfdask.tables import steps
from pipelines.polycrystal import KINDS, polycrystal, random_orientations
from tests.grains import in_memory
from tests.grains.pieces import steps_in, stored

CUBIC = symmetries(["m-3m"])


def random_sums(pairs, *, low_share, seed=0, largest=4):
    """Return the sums of one chunk that has these contacts. Small numbers make many ties."""
    rng = np.random.default_rng(seed)
    count = pairs.max() + 1
    pairs = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1).astype(np.int32)
    sides = rng.integers(1, 3, (len(pairs), 2), dtype=np.int32)
    is_low = rng.random(len(pairs)) < low_share
    # The orientations are within a few degrees of each other, but for their symmetric copies.
    orientations = [3, 2, 1, 1] + 0.1 * random_orientations(count, rng)
    orientations = multiply(orientations, rotations("m-3m")[rng.integers(24, size=count)])
    return RegionSums(
        labels=np.arange(count, dtype=np.int32),
        pixels=rng.integers(1, largest + 1, count),
        first=np.argsort(np.argsort(np.arange(count) + rng.normal(0, 20, count))),
        quaternions=(orientations * 2**24).astype(np.int64),
        cells=np.zeros(0, np.int64),
        cell_quaternions=np.zeros((0, 4), np.int64),
        pairs=pairs,
        sides=sides,
        low_sides=(sides.sum(axis=1) - rng.integers(0, 2, len(pairs))) * is_low,
        entropy=np.zeros(1, np.int64),
    )


def merged(folder, sums, *, min_size, runs=3, memory=1e8):
    regions = np.rec.fromarrays([sums.labels, np.ones(len(sums.labels))], names="region,phase")
    tables = [stored(folder, np.array_split(rows, runs)) for rows in region_rows(0, sums, regions)]
    return merge_regions(steps_in(folder, memory), *tables, min_size=min_size, symmetry=CUBIC)


def assert_like_the_reference(found, sums, min_size):
    phase = np.ones(len(sums.labels), np.int16)
    expected = in_memory.merge_regions([sums], phase, min_size=min_size, symmetry=CUBIC)
    regions, grains, boundaries, lookup, _ = (table.read() for table in found)
    for ours, theirs in (
        (lookup["grain"], expected.of_regions),
        (lookup["absorbed"], expected.absorbed),
        (regions["orientation"], expected.priors),
        (grains["key"], np.arange(len(expected.pixels))),
        (grains["pixels"], expected.pixels),
        (grains["first"], expected.first),
        (grains["orientation"], expected.orientation),
        (boundaries["key"], np.arange(len(expected.boundaries.pairs))),
        (boundaries["grains"], expected.boundaries.pairs),
        (boundaries["by_direction"][:, :2], expected.boundaries.sides),
    ):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("low_share", [0, 0.2, 0.5, 1])
@pytest.mark.parametrize("min_size", [1, 4, 12, 10_000])
def test_random_graphs_with_many_ties(tmp_path, small_pieces, low_share, min_size):
    rng = np.random.default_rng([min_size, int(10 * low_share)])
    near = rng.integers(400, size=(700, 1)) + rng.integers(25, size=(700, 2))
    pairs = np.vstack([near, rng.integers(425, size=(30, 2))])
    sums = random_sums(pairs, low_share=low_share, seed=min_size)
    assert_like_the_reference(merged(tmp_path, sums, min_size=min_size), sums, min_size)


@pytest.mark.parametrize(("low_share", "min_size"), [(0, 4), (1, 1)])
def test_no_call_outgrows_its_memory_on_a_matrix_that_touches_every_grain(
    tmp_path, monkeypatch, low_share, min_size
):
    count, memory, peaks = 60_000, 6e6, []
    others = np.arange(1, count)
    pairs = np.vstack([np.column_stack([n * (others - 1), others]) for n in (0, 1)])
    sums = random_sums(pairs, low_share=low_share)
    sums.pixels[0] = 10 * count
    call = steps._call_and_store

    def measured(*arguments, **keywords):
        tracemalloc.start()
        try:
            return call(*arguments, **keywords)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    # The first runs load the kernels and modules.
    merged(tmp_path, random_sums(pairs[:9], low_share=1), min_size=1)
    merged(tmp_path, random_sums(pairs[:9], low_share=low_share), min_size=min_size)
    monkeypatch.setattr(steps, "_call_and_store", measured)
    found = merged(tmp_path, sums, min_size=min_size, runs=20, memory=memory)
    assert max(peaks) < memory
    assert_like_the_reference(found, sums, min_size)


@pytest.mark.parametrize(
    ("shape", "hexagonal", "options"),
    [
        ((97, 130), False, {"threshold": 20, "min_size": 12}),
        ((97, 130), True, {"threshold": 30, "min_size": 1, "max_gap": 0}),
        ((36, 35, 50), False, {"threshold": 15, "min_size": 30, "max_gap": 1}),
    ],
)
def test_whole_jobs(small_pieces, monkeypatch, shape, hexagonal, options):
    parts, sums = {}, {}
    part_rows = tasks.part_rows

    def noting_parts(chunk, of_chunk):
        parts[chunk] = of_chunk
        return part_rows(chunk, of_chunk)

    def noting_sums(chunk, of_chunk, regions):
        numbers = regions["region"]
        sums[chunk] = of_chunk._replace(
            labels=numbers[of_chunk.labels],
            pairs=numbers[of_chunk.pairs],
            cells=numbers[of_chunk.cells // CELLS] * CELLS,
        )
        return region_rows(chunk, of_chunk, regions)

    monkeypatch.setattr(tasks, "part_rows", noting_parts)
    monkeypatch.setattr(tasks, "region_rows", noting_sums)
    count = np.prod(shape) // 10 ** (len(shape) - 1)
    field = polycrystal(shape, count, KINDS["clean"], hexagonal=hexagonal).field
    result = mfdask.grains(field, chunks=1, **options)

    min_size = options["min_size"]
    regions = in_memory.join_parts(list(parts.values()), min(min_size, 4))
    expected = in_memory.merge_regions(
        list(sums.values()), regions.phase, min_size=min_size, symmetry=CUBIC
    )
    assert len(parts) > 1
    assert 128 < len(expected.pixels) < len(regions.phase) == result.sizes["prior"]
    grain_of = np.append(expected.of_regions, -1)
    np.testing.assert_array_equal(result["grain_id"], grain_of[result["labels"].values])
    for name, means, is_bent in (
        ("priors", expected.priors, expected.bent_regions),
        ("grain_orientation", expected.orientation, expected.bent),
    ):
        assert is_bent.mean() < 0.5
        np.testing.assert_array_equal(result[name][~is_bent, :4], means[~is_bent])
    np.testing.assert_array_equal(result["grain_pixels"], expected.pixels)
    np.testing.assert_array_equal(result["boundary_grains"], expected.boundaries.pairs)
    # A region has the number of the reference if it holds the pixel that the reference took.
    for of_chunk, numbers in zip(parts.values(), regions.of_parts, strict=True):
        real = (numbers >= 0) & (of_chunk.pixels > 0)
        found = result["labels"].values.ravel()[of_chunk.first[real]]
        np.testing.assert_array_equal(found, numbers[real])
