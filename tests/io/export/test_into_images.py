"""Labels in the group ``labels`` of their OME-Zarr image, as the library ome-zarr reads them."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Label, Reader

import mfdask
from tests.operations.helpers import contents, invoke

CLASSES = np.random.default_rng(0).integers(0, 2, (2, 1, 5, 21, 26))
TYPES = {"t": "time", "c": "channel"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_image(dims, version, path="a.ome.zarr"):
    """Write an image of three levels whose sizes are rounded down, and return its classes."""
    classes = CLASSES[tuple(slice(None) if dim in dims else 0 for dim in "tczyx")]
    values = classes.repeat(2, dims.index("c")) if "c" in dims else classes
    group = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for level in range(3):
        factors = [2**level if dim in "yx" else 1 for dim in dims]
        box = [slice(0, n // f * f, f) for n, f in zip(values.shape, factors, strict=True)]
        group.create_array(f"s{level}", data=values[tuple(box)].astype("f4"))
        scale = [0.5 * f if dim in "zyx" else 1.0 for dim, f in zip(dims, factors, strict=True)]
        shift = [7.0 * (dim == "x") for dim in dims]
        steps = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
        datasets.append({"path": f"s{level}", "coordinateTransformations": steps})
    axes = [{"name": dim, "type": TYPES.get(dim, "space")} for dim in dims]
    stated = {"multiscales": [{"axes": axes, "datasets": datasets, "version": version}]}
    group.attrs.update(stated if version == "0.4" else {"ome": stated | {"version": version}})
    return classes


def read(path="a.ome.zarr"):
    """Return the image, and its label images by their names."""
    image, *nodes = Reader(parse_url(path))()
    return image, {Path(node.zarr.path).name: node for node in nodes if node.load(Label)}


def label(name, dims, **options):
    priors = [[0, 0], [1, 1]] if "c" in dims else [0, 1]
    options |= {"variant": "nearest", "each": "time" if "t" in dims else None}
    return mfdask.label("a.ome.zarr", priors, output=name, **options)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("dims", ["yx", "cyx", "tyx", "zyx", "tczyx"])
def test_labels_get_the_axes_and_levels_of_their_image(dims, version):
    classes = write_image(dims, version)
    before = contents(Path("a.ome.zarr"))
    label("a.ome.zarr/labels/cells", dims)
    label("a.zarr", dims)
    assert invoke("convert", "a.zarr", "a.ome.zarr/labels/again").exit_code == 0
    image, found = read()
    assert list(found) == ["cells", "again"]
    for node in found.values():
        for key in ("axes", "coordinateTransformations"):
            assert node.metadata[key] == image.metadata[key]
        np.testing.assert_array_equal(node.data[0], classes + 1)
        for ours, theirs in zip(node.data, image.data, strict=True):
            np.testing.assert_array_equal(np.broadcast_to(ours, theirs.shape), theirs + 1)
    assert before.items() <= contents(Path("a.ome.zarr")).items()
    assert sorted(path.name for path in Path().iterdir()) == ["a.ome.zarr", "a.zarr"]


def test_a_region_of_a_coarser_level_keeps_its_place():
    classes = write_image("zyx", "0.5")
    words = "--variable", "s1", "--region", "z=3,x=4:10", "--priors", 2, "--variant", "nearest"
    assert invoke("label", "a.ome.zarr", "a.ome.zarr/labels/part", *words).exit_code == 0
    node = read()[1]["part"]
    scale, shift = node.metadata["coordinateTransformations"][0]
    assert (scale["scale"], shift["translation"]) == ([0.5, 1, 1], [1.5, 0, 11])
    assert [level.shape for level in node.data] == [(1, 10, 6), (1, 5, 3)]
    assert (
        len(set(zip(node.data[0].compute().flat, classes[3, :20:2, 8:20:2].flat, strict=True))) == 2
    )


@pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_consolidated_metadata_lists_the_new_labels(version):
    zarr.create_group("all.zarr", zarr_format=2 if version == "0.4" else 3)
    write_image("yx", version, image := "all.zarr/a")
    for place in (image, "all.zarr"):
        zarr.consolidate_metadata(place)
    for rows in (21, 4):
        options = {"region": f"y=:{rows}", "variant": "nearest", "overwrite": True}
        mfdask.label(image, [0, 1], output=f"{image}/labels/cells", **options)
        for place, name in ((image, "labels"), ("all.zarr", "a/labels")):
            labels = zarr.open_group(place, mode="r", use_consolidated=True)[name]
            assert labels.attrs.get("ome", labels.attrs)["labels"] == ["cells"]
            assert labels["cells/0"].shape == (rows, 26)


def test_only_our_own_labels_are_replaced_and_only_if_that_is_asked_for():
    write_image("yx", "0.5")
    label(name := "a.ome.zarr/labels/cells", "yx")
    with pytest.raises(mfdask.InputError, match="exists already"):
        label(name, "yx")
    label(name, "yx", resume=True)
    with pytest.raises(mfdask.InputError, match="over the input"):
        label(name, "yx", overwrite=True, mask=name)
    label(name, "yx", overwrite=True, region="y=:4")
    assert read()[1]["cells"].data[0].shape == (4, 26)
    write_image("yx", "0.5", "a.ome.zarr/labels/theirs")
    with pytest.raises(mfdask.InputError, match="not written by mfdask"):
        label("a.ome.zarr/labels/theirs", "yx", overwrite=True)
    with pytest.raises(mfdask.InputError, match="do not lie on the pixels"):
        mfdask.label(CLASSES[0, 0, 0], 2, output="a.ome.zarr/labels/other")
    assert [path.name for path in Path().iterdir()] == ["a.ome.zarr"]


@pytest.mark.parametrize("words", [["a.npy"], ["a.zarr", "--what", "field"]])
def test_a_refusal_names_the_output_as_it_was_given(words):
    write_image("yx", "0.5")
    np.save("a.npy", CLASSES[0, 0, 0])
    label("a.zarr", "yx")
    output = invoke("convert", words[0], "a.ome.zarr/labels/cells", *words[1:]).output
    assert f"{Path('a.ome.zarr/labels/cells')}: OME-Zarr is written for labels only" in output


def test_a_name_with_an_extension_is_an_output_of_its_own():
    """It need not fit the image, as in earlier releases."""
    write_image("yx", "0.5", "a.ome.zarr")
    zarr.create_group("a.ome.zarr/labels")
    mfdask.label(np.tri(9), [0, 1], output="a.ome.zarr/labels/own.ome.zarr", ome_version="0.4")
    assert mfdask.open("a.ome.zarr/labels/own.ome.zarr").shape == (9, 9)
