"""Reading NRRD files: kinds of tensor, geometry, encodings and damaged headers."""

import bz2
import gzip

import nrrd
import numpy as np
import pytest
import SimpleITK
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdask.errors import InputError
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions

VALUES = np.arange(24, dtype=">i2").reshape(4, 3, 2)
HEADER = "NRRD0004\ntype: short\ndimension: 3\nsizes: 2 3 4\nendian: big\nspacings: 1 2.5 3\n"


def read(path):
    return read_field(path, ReadOptions())


def write(path, components, kind, axis=0, **header_fields):
    """Write a NRRD file that has the last axis of `components` at the position `axis`."""
    directions = [[0, 2, 0], [-3, 0, 0], [0, 0, 4]]
    kinds = ["space"] * 3
    directions.insert(axis, [np.nan] * 3)
    kinds.insert(axis, kind)
    header = {"space": "left-posterior-superior", "space directions": directions, "kinds": kinds}
    nrrd.write(str(path), np.moveaxis(components, -1, axis), header | header_fields)
    return path


@pytest.mark.parametrize("axis", [0, 1, 3])
@pytest.mark.parametrize("masked", ["", "masked-"])
@pytest.mark.parametrize(
    "kind", ["3D-symmetric-matrix", "3D-matrix", "2D-symmetric-matrix", "2D-matrix"]
)
def test_tensor_kinds(tmp_path, tensors, kind, masked, axis):
    matrix_size = int(kind[0])
    tensors = tensors[..., :matrix_size, :matrix_size].copy()
    symmetric = "symmetric" in kind
    components = (
        tensors[..., *np.triu_indices(matrix_size)] if symmetric else tensors.reshape(7, 6, 5, -1)
    )
    if masked:
        confidence = np.linspace(0, 1, 210, dtype="f4").reshape(7, 6, 5, 1)
        components = np.concatenate([confidence, components], axis=-1)
        tensors = tensors * (confidence[..., None] >= 0.5)
    field = read(write(tmp_path / "t.nrrd", components, kind[:3] + masked + kind[3:], axis=axis))
    assert (field.dtype, field.manifold, field.y[1], field.y.units) == (np.float32, "spd", 3, "mm")
    assert np.array_equal(field, tensors)


def test_measurement_frame_and_geometry(tmp_path, tensors, pack):
    frame = {"measurement frame": [[0.6, 0.8, 0], [0, 0, 1], [0.8, -0.6, 0]]}
    path = write(tmp_path / "t.nhdr", pack(tensors, "upper"), "3D-symmetric-matrix", **frame)
    field = read(path)
    assert np.allclose(np.array(field.tensor_to_world) @ [1, 0, 0], [-0.6, -0.8, 0])
    image = SimpleITK.ReadImage(write(tmp_path / "v.nrrd", pack(tensors, "upper"), "vector"))
    lps = np.array(image.TransformIndexToPhysicalPoint((1, 2, 3)))
    assert np.allclose(np.array(field.affine)[:3] @ [1, 2, 3, 1], lps * [-1, -1, 1])


def test_a_list_of_six_and_a_list_of_four(tmp_path, tensors, pack):
    assert np.array_equal(read(write(tmp_path / "t.nrrd", pack(tensors, "diag"), "list")), tensors)
    four = pack(tensors, "diag")[..., :4]
    assert np.array_equal(read(write(tmp_path / "t.nrrd", four, "list")), four)
    with pytest.raises(InputError, match="6 components, not 4"):
        read(write(tmp_path / "t.nrrd", four, "3D-symmetric-matrix"))


@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize(
    ("lines", "body"),
    [
        ("encoding: raw", VALUES.tobytes()),
        ("encoding: raw\nline skip: 1\nbyte skip: 2", b"title\nxx" + VALUES.tobytes()),
        ("encoding: raw\nbyteskip: -1", b"junk" + VALUES.tobytes()),
        ("encoding: gz\nbyte skip: 3", gzip.compress(b"abc" + VALUES.tobytes(), mtime=0)),
        ("encoding: gzip\nbyte skip: -1", gzip.compress(b"abc" + VALUES.tobytes(), mtime=0)),
        ("encoding: bzip2", bz2.compress(VALUES.tobytes())),
        ("encoding: hex", VALUES.tobytes().hex("\n", 7).encode()),
        ("encoding: ASCII\nspace:=a pair", " ".join(map(str, range(24))).encode()),
    ],
    ids=range(8),
)
def test_encodings(tmp_path, attached, lines, body):
    path = tmp_path / ("v.nrrd" if attached else "v.nhdr")
    (tmp_path / "the data").write_bytes(body)
    path.write_bytes(
        f"{HEADER}{lines}\n".encode() + (b"\n" + body if attached else b"data file: the data")
    )
    field = read(path)
    assert (field.dtype, field.y[1]) == (np.int16, 2.5)
    assert np.array_equal(field, VALUES.T)


@pytest.mark.parametrize("files", ["s%02d.raw 0 3 1", "LIST\ns00.raw\ns01.raw\ns02.raw\ns03.raw"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_per_slice_and_a_header_from_notepad(tmp_path, files, encoding):
    for number, plane in enumerate(VALUES):
        plane.tofile(tmp_path / f"s{number:02}.raw")
    text = f"{HEADER}\nencoding: raw \ndata file: {files}\n"
    (tmp_path / "v.nhdr").write_text(text, encoding, newline="\r\n")
    assert np.array_equal(read(tmp_path / "v.nhdr"), VALUES.T)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 3 4", "2 3 5", "cut short"),
        ("2 3 4", "2 3 3", "12 bytes more"),
        ("2 3 4", "2 3", "3 whole number"),
        ("2.5", "2,5", "spacings"),
        ("2.5", "0", "span a volume"),
        ("endian: big\n", "", "no 'endian' line"),
        ("short", "block", "type of number"),
        ("spacings", "spaceings", "line 6"),
        ("NRRD0004", "P5", "does not start"),
        ("endian", "data file: absent.raw\nendian", "'absent.raw' is missing"),
    ],
)
def test_errors_name_the_fault_in_the_header(tmp_path, old, new, message):
    text = f"{HEADER}encoding: raw\n\n".replace(old, new)
    (tmp_path / "v.nrrd").write_bytes(text.encode() + VALUES.tobytes())
    with pytest.raises(InputError, match=message):
        read(tmp_path / "v.nrrd")


@settings(max_examples=150)
@given(st.integers(0, 400), st.sampled_from([b"", b"0", b"-", b" ", b"\n", b"(", b"nan", b"\xff"]))
def test_a_damaged_header_gives_a_field_or_an_input_error(tmp_path, tensors, pack, place, text):
    path = write(tmp_path / "t.nrrd", pack(tensors, "upper"), "3D-symmetric-matrix")
    data = path.read_bytes()
    place += data.index(b"type:")
    path.write_bytes(data[:place] + text + data[place + 1 :])
    try:
        shape = read(path).compute().shape
    except InputError:
        return
    assert shape == tensors.shape


def test_slicer_header(data):
    field = read(data / "dti/slicer_helix_9/helix-DTI.nhdr")
    stored = gzip.decompress((data / "dti/slicer_helix_9/helix-DTI.raw.gz").read_bytes())
    expected = np.frombuffer(stored, "<f4").reshape(16, 32, 64, 3, 3).swapaxes(0, 2)
    assert np.array_equal(field, expected)
