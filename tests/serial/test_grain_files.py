"""Neper's files, INL tables and the blocks of meshes, as their writers make them; and headers that claim too much."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import meshio
import netCDF4
import numpy as np
import PIL.Image
import pytest
import tifffile

from bigrid_hpc import InputError
from bigrid_hpc.grids.reading import read_mesh
from bigrid_hpc.images.formats import is_raw_scan, read_image, read_placement
from bigrid_hpc.images.keys import LabelKeys
from bigrid_hpc.images.numbering import as_labels
from bigrid_hpc.starts.block_surfaces import read_blocks
from bigrid_hpc.starts.segmentation import grain_orientations, segmented

ANGLES = np.array([[15.0, 40, 25], [110, 65, 5]])
#: [x, y]: two grains side by side.
HALVES = np.repeat([1, 2], 4)[:, None].repeat(5, axis=1)
LISTED = HALVES.ravel("F")
HUGE = 900_000_000


def saved(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def words(values):
    return " ".join(map(str, np.ravel(values)))


def tesr(*blocks, cell="", version="2.2", size="8 5"):
    head = f"***tesr\n **format\n {version}\n **general\n 2\n {size}\n 0.5 0.5\n{cell}"
    return b"\n".join(part if isinstance(part, bytes) else part.encode() for part in (head, *blocks, "***end\n"))


def angles_of(image):
    return grain_orientations(image.orientations, None).euler_angles


DATA = f" **data\n ascii\n{words(LISTED)}"
CELLS = f" **cell\n 2\n *ori\n euler-bunge\n{words(ANGLES)}\n *crysym\n cubic\n"


@pytest.mark.parametrize(
    ("version", "labels", "angles", "flags"),
    [("2.2", "binary8", "binary16", "binary8"), ("2.1", "binary8", "binary", "binary"), ("2.0 binary8", "", "", "")],
)
def test_binary_orientations_are_doubles_whatever_their_word(version, labels, angles, flags, tmp_path):
    is_defined = np.arange(40) % 3 > 0
    rows = ANGLES[LISTED - 1] * is_defined[:, None]
    content = tesr(
        f" **data {labels}",
        LISTED.astype("u1").tobytes(),
        f" **oridata\n euler-bunge {angles}",
        rows.tobytes(),
        f" **oridef {flags}",
        is_defined.tobytes(),
        version=version,
    )
    image = read_image(saved(tmp_path, "a.tesr", content))
    assert np.array_equal(image.values, HALVES) and angles_of(image) == pytest.approx(ANGLES)


@pytest.mark.parametrize("cell", ["", " **cell\n 0\n *crysym\n hexagonal\n"])
def test_a_tesr_without_cells_is_a_raw_scan(cell, tmp_path):
    is_defined = np.arange(40) != 9
    quaternions = np.array([[1, 0, 0, 0], [np.cos(0.2), np.sin(0.2), 0, 0]])[LISTED - 1] * is_defined[:, None]
    blocks = f" **oridata\n quaternion\n ascii\n{words(quaternions)}", f" **oridef\n ascii\n{words(1 * is_defined)}"
    path = saved(tmp_path, "a.tesr", tesr(*blocks, cell=cell))
    assert is_raw_scan(path) and not is_raw_scan(saved(tmp_path, "b.tesr", tesr(DATA, *blocks)))
    grains = segmented(read_image(path), LabelKeys())
    assert np.array_equal(grains.values.ravel("F"), LISTED * is_defined)
    found = grain_orientations(grains.orientations, None)
    assert found.euler_angles[:, 1] == pytest.approx([0, np.degrees(0.4)], abs=1e-5)
    assert found.symmetry == ("hexagonal" if cell else "cubic")


@pytest.mark.parametrize(
    ("version", "symmetry", "turn"), [("2.1", "hexagonal", 30), ("2.2", "hexagonal", 0), ("2.1", "cubic", 0)]
)
def test_the_hexagonal_axes_of_old_files_are_turned(version, symmetry, turn, tmp_path):
    image = read_image(saved(tmp_path, "a.tesr", tesr(DATA, cell=CELLS.replace("cubic", symmetry), version=version)))
    assert angles_of(image) == pytest.approx(ANGLES + [0, 0, turn]) and len(image.notes) == (turn > 0)


def inl(grains=(1, 2), phases=(1, 1), codes=(43, 43), gap=None, header=""):
    """`gap` is a grain, a phase and a code for two points, whose angles are 0."""
    rows = np.column_stack([np.radians(ANGLES), np.zeros((2, 3)), grains, phases, codes])[LISTED - 1]
    rows[:, [4, 3]] = np.indices((5, 8)).reshape(2, -1).T
    if gap:
        rows[11:13, :3], rows[11:13, 6:] = 0, gap
    grid = "# X_STEP: 1\n# Y_STEP: 1\n# Z_STEP: 1\n# X_DIM: 8\n# Y_DIM: 5\n# Z_DIM: 1\n"
    return grid + header + "".join(f"{words(row)}\n" for row in rows)


@pytest.mark.parametrize(
    ("keys", "numbers", "symmetry"),
    [
        ({"gap": (0, 0, 0)}, [1, 2], "cubic"),
        ({"gap": (0, 0, 999), "codes": (62, 62)}, [1, 2], "hexagonal"),
        ({"gap": (0, 0, 0), "codes": (0, 0), "header": "# Symmetry_1: 1\n"}, [1, 2], "none"),
        ({"gap": (0, 1, 43), "header": "# Features_1: 2\n"}, [1, 2], "cubic"),
        ({"gap": (0, 0, 0), "grains": (0, 1)}, [0, 1], "cubic"),
        ({"grains": (0, 1), "phases": (0, 0), "header": "# Features_1: 2\n"}, [0, 1], "cubic"),
        ({"grains": (0, 1), "phases": (0, 1), "header": "# Features_1: 1\n"}, [0, 1], "cubic"),
        ({"grains": (0, 1), "phases": (0, 1), "codes": (0, 0)}, [0, 1], "cubic"),
    ],
)
def test_an_inl_tables_unindexed_points_are_no_grain(keys, numbers, symmetry, tmp_path):
    image, shift = as_labels(read_image(saved(tmp_path, "a.inl", inl(**keys))), None)
    expected = np.array(numbers)[LISTED - 1] + shift
    expected[11:13] *= "gap" not in keys
    assert np.array_equal(image.values.ravel("F"), expected)
    found = grain_orientations(image.orientations, None).of(np.array(numbers))
    assert found.euler_angles == pytest.approx(ANGLES) and found.symmetry == symmetry


#: Four unit squares in a row.
POINTS = np.array([[x, y, 0.0] for x in range(5) for y in range(2)])
QUADS = np.array([0, 2, 3, 1]) + 2 * np.arange(4)[:, None]
GRAINS, PHASES, STRIPES = [1, 2, 3, 4], [1, 1, 2, 2], [1, 2, 1, 2]


def row_of_squares(path, arrays, *kind, **options):
    data = {name: [np.array(values)] for name, values in arrays.items()}
    meshio.Mesh(POINTS, [("quad", QUADS)], cell_data=data).write(path, *kind, **options)
    return path


def msh(version, groups=GRAINS, tail=""):
    """Each square is a surface of its own."""
    if version == 2:
        nodes = ["10", *(f"{n} {words(point)}" for n, point in enumerate(POINTS, 1))]
        cells = ["4", *(f"{n} 3 2 {groups[n - 1]} {n} {words(quad + 1)}" for n, quad in enumerate(QUADS, 1))]
        sections = {"MeshFormat": ["2.2 0 8"], "Nodes": nodes, "Elements": cells}
    else:
        sections = {
            "MeshFormat": ["4.1 0 8"],
            "Entities": ["0 0 4 0", *(f"{n} 0 0 0 4 1 0 1 {group} 0" for n, group in enumerate(groups, 1))],
            "Nodes": ["1 10 1 10", "2 1 0 10", *map(str, range(1, 11)), *map(words, POINTS)],
            "Elements": ["4 4 1 4", *(f"2 {n} 3 1\n{n} {words(quad + 1)}" for n, quad in enumerate(QUADS, 1))],
        }
    return "".join("\n".join([f"${name}", *lines, f"$End{name}\n"]) for name, lines in sections.items()) + tail


def inp():
    nodes = "".join(f"{n}, {x}, {y}\n" for n, (x, y, _) in enumerate(POINTS, 1))
    cells = "".join(f"{n}, {', '.join(map(str, quad + 1))}\n" for n, quad in enumerate(QUADS, 1))
    sets = {"ferrite": "1, 2", "austenite": "3, 4"} | {f"grain{n}": n for n in GRAINS}
    listed = "".join(f"*Elset, elset={name}\n{members}\n" for name, members in sets.items())
    sections = "".join(f"*Solid Section, elset={name}, material=steel\n" for name in ("ferrite", "austenite"))
    return f"*Node\n{nodes}*Element, type=CPS4\n{cells}{listed}{sections}"


def blocks(path, period=0, **keys):
    return read_blocks(path, np.array([[0.0, 0], [4, 1]]), np.array([period, 0.0]), LabelKeys(**keys))


@pytest.mark.parametrize(
    ("arrays", "expected", "told"),
    [
        ({"phase": PHASES, "GrainID": GRAINS}, GRAINS, None),
        ({"material": PHASES, "feature_ids": GRAINS}, GRAINS, None),
        ({"rank": PHASES, "material": GRAINS}, GRAINS, "from material, but rank gives 2"),
        ({"phase": PHASES, "crystal": GRAINS}, PHASES, "from phase, but crystal gives 4"),
        ({"grain_size": PHASES, "id": GRAINS}, PHASES, "id gives 4"),
        ({"id": GRAINS, "copy": GRAINS[::-1], "same": [7] * 4}, GRAINS, None),
    ],
)
def test_the_array_of_grains_is_found_by_its_name_or_the_guess_is_told(arrays, expected, told, tmp_path):
    path = row_of_squares(tmp_path / "a.vtu", arrays)
    found = blocks(path)
    assert found.numbers[found.cells.unknowns[:, 0] - 1].tolist() == expected
    assert [told in note for note in found.notes] == [True] * bool(told)
    for name, values in arrays.items():
        mesh = read_mesh(path, name.upper())
        assert mesh.blocks.tolist() == values and not mesh.block_note
    with pytest.raises(InputError, match=r"a\.vtu has no array 'zzz'.*Choose from"):
        read_mesh(path, "zzz")


@pytest.mark.parametrize(
    ("name", "content", "array"),
    [
        ("a.msh", msh(2, PHASES), "gmsh:geometrical"),
        ("b.msh", msh(4, PHASES), "gmsh:geometrical"),
        ("a.inp", inp(), "sets"),
    ],
    ids=["gmsh2", "gmsh4", "abaqus"],
)
def test_groups_and_sections_that_may_be_phases_are_told(name, content, array, tmp_path):
    path = saved(tmp_path, name, content)
    (note,) = blocks(path).notes
    assert f'grains.array = "{array}"' in note
    found = blocks(path, array=array)
    assert found.numbers.tolist() == GRAINS and found.sizes.volumes == pytest.approx([1] * 4) and not found.notes


@pytest.mark.parametrize(
    ("grains", "period", "split"), [(STRIPES, 0, 1), (STRIPES, 4, 1), ([5, 2, 3, 5], 0, 5), ([5, 2, 3, 5], 4, None)]
)
def test_a_block_in_separate_regions_is_told(grains, period, split, tmp_path):
    notes = blocks(row_of_squares(tmp_path / "a.vtu", {"grain": grains}), period).notes
    assert [note.startswith(f"block {split} covers separate") for note in notes] == [True] * bool(split)


@pytest.mark.parametrize(
    ("name", "version", "crysym", "symmetry", "turn"),
    [
        ("a.msh4", "2.3", "hexagonal", "hexagonal", 0),
        ("a.msh2", "2.2.3", "hexagonal", "hexagonal", 30),
        ("a.msh", "2.4", "triclinic", "none", 0),
    ],
)
def test_a_neper_mesh_of_any_name_brings_its_crystals(name, version, crysym, symmetry, turn, tmp_path):
    angles = np.vstack([ANGLES, ANGLES + 7])
    rows = "".join(f"{n} {words(angles[n - 1])}\n" for n in (3, 1, 4, 2))
    tail = (
        f"$MeshVersion\n{version}\n$EndMeshVersion\n$ElsetCrySym\n{crysym}\n$EndElsetCrySym\n"
        f"$ElsetOrientations\n4 euler-bunge\n{rows}$EndElsetOrientations\n"
    )
    content = msh(4 if name == "a.msh4" else 2, tail=tail)
    found = blocks(saved(tmp_path, name, content))
    assert found.euler_angles == pytest.approx(angles + [0, 0, turn])
    assert (found.symmetry, len(found.notes)) == (symmetry, turn > 0)
    with pytest.raises(InputError, match="lacks a row for each grain"):
        blocks(saved(tmp_path, name, content.replace("\n3 22", "\n5 22")))


def test_a_grain_takes_the_mean_orientation_of_its_elements(tmp_path):
    rows = "1 10 30 0\n2 14 30 0\n3 50 60 20\n4 50 62 20\n"
    tail = f"$ElementOrientations\n4 euler-bunge\n{rows}$EndElementOrientations\n"
    found = blocks(saved(tmp_path, "a.msh", msh(2, PHASES, tail)))
    assert (found.euler_angles + 1) % 360 - 1 == pytest.approx(np.array([[12, 30, 0], [50, 61, 20]]), abs=1e-6)


def legacy_image(size="9 6", count=40, tail=""):
    return (
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {size} 1\nCELL_DATA {count}\n"
        f"SCALARS grain int\nLOOKUP_TABLE default\n{words(LISTED)}\n{tail}"
    )


def vti(whole=8, piece=8):
    return (
        f'<VTKFile type="ImageData"><ImageData WholeExtent="0 {whole} 0 5 0 0" Spacing="1 1 1">'
        f'<Piece Extent="0 {piece} 0 5 0 0"><CellData><DataArray Name="grain" type="Int32" format="ascii">'
        f"{words(LISTED)}</DataArray></CellData></Piece></ImageData></VTKFile>\n"
    )


def text_mesh(folder, name):
    return row_of_squares(folder / name, {"grain": GRAINS}, binary=False).read_text()


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_text_that_was_saved_again_is_read(encoding, tmp_path):
    def again(name, text):
        return saved(tmp_path, name, text.replace("\n", "\r\n").encode(encoding))

    again("a.raw", words(LISTED))
    images = {"a.tesr": tesr(DATA, cell=CELLS).decode(), "b.tesr": tesr(" **data ascii\n *file a.raw").decode()}
    for name, text in (images | {"a.inl": inl(), "a.vtk": legacy_image(), "a.vti": vti()}).items():
        assert np.array_equal(read_image(again(name, text)).values, HALVES), name
    meshes = {name: text_mesh(tmp_path, name) for name in ("a.vtk", "a.vtu")}
    for name, text in (meshes | {"a.msh": msh(2), "a.msh4": msh(4)}).items():
        assert read_mesh(again(name, text)).blocks.tolist() == GRAINS, name
    assert read_mesh(again("a.inp", inp()), "sets").blocks.tolist() == GRAINS


def png(height):
    stream = io.BytesIO()
    PIL.Image.fromarray(HALVES.T.astype("u1")).save(stream, "PNG")
    content = stream.getvalue()
    header = content[12:20] + struct.pack(">I", height) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


def tiff(path, compression=None, **tags):
    tifffile.imwrite(path, HALVES.T.astype("u1"), compression=compression, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for name, value in tags.items():
            file.pages.first.tags[name].overwrite(value)


def stack(old, new, **options):
    def write(path):
        tifffile.imwrite(path, np.stack([HALVES.T] * 2).astype("u1"), metadata={"axes": "ZYX"}, **options)
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(old, new).encode())

    return write


def npy():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<i8", "fortran_order": False, "shape": (5, HUGE)})
    return stream.getvalue() + LISTED.tobytes()


def npz(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("grain.npy", npy())


def hdf5(path, name="grain", **options):
    with h5py.File(path, "w") as file:
        file.attrs["spacing"] = 1.0
        dataset = file.create_dataset(name, (5, HUGE), "i4", **options)
        if options:
            dataset[:, :8] = HALVES.T


def exodus(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("num_nodes", HUGE)
        file.createVariable("coordx", "f8", ["num_nodes"])


def xdmf(path):
    row_of_squares(path, {})
    with h5py.File(path.with_suffix(".h5"), "r+") as file:
        del file["data0"]
        file.create_dataset("data0", (HUGE, 3), "f8")


def changed(old, new, **options):
    def write(path):
        content = row_of_squares(path, {"grain": GRAINS}, **options).read_bytes()
        assert old in content
        path.write_bytes(content.replace(old, new % HUGE, 1))

    return write


def binary_msh(*numbers):
    """With the count that follows these integers made huge."""

    def write(path):
        content = row_of_squares(path, {}, "gmsh", binary=True).read_bytes()
        assert len(read_mesh(path).blocks) == 4
        at = content.index(before := struct.pack(f"<{len(numbers)}i", *numbers)) + len(before)
        path.write_bytes(content[:at] + struct.pack("<Q", HUGE) + content[at + 8 :])

    return write


IMAGES = {
    "grid.tesr": tesr(DATA, size=f"{HUGE} 5"),
    "binary.tesr": tesr(" **data binary8", bytes(40), size=f"{HUGE} 5"),
    "scan.tesr": tesr(" **oridata rodrigues ascii\n 0 0 1", size=f"{HUGE} 5"),
    "cells.tesr": tesr(DATA, cell=CELLS.replace(" 2\n", f" {HUGE}\n", 1)),
    "a.inl": inl().replace("X_DIM: 8", f"X_DIM: {HUGE}"),
    "grid.vtk": legacy_image(f"{HUGE} 6"),
    "both.vtk": legacy_image(f"{HUGE + 1} 2", HUGE, "POINT_DATA 0\n"),
    "whole.vti": vti(HUGE),
    "more.vti": vti(9),
    "both.vti": vti(HUGE // 5, HUGE // 5),
    "huge.png": png(HUGE),
    "more.png": png(6),
    "wide.tif": lambda path: tiff(path, "zlib", ImageWidth=HUGE),
    "strip.tif": lambda path: tiff(path, ImageLength=HUGE, RowsPerStrip=HUGE),
    "more.tif": lambda path: tiff(path, "zlib", ImageLength=10),
    "shaped.tif": stack("[2,", f"[{HUGE},"),
    "ome.tif": stack('SizeZ="2"', f'SizeZ="{HUGE}"', ome=True),
    "a.npy": npy(),
    "a.npz": npz,
    "a.h5oina": lambda path: hdf5(path, "1/EBSD/Data/Euler"),
    "plain.h5": hdf5,
    "chunks.h5": lambda path: hdf5(path, chunks=(5, 8)),
}
MESHES = {
    "nodes.msh": msh(2).replace("$Nodes\n10", f"$Nodes\n{HUGE}"),
    "cells.msh": msh(2).replace("$Elements\n4", f"$Elements\n{HUGE}"),
    "nodes.msh4": msh(4).replace("1 10 1 10", f"1 {HUGE} 1 {HUGE}"),
    "cells.msh4": msh(4).replace("4 4 1 4", f"4 {HUGE} 1 4"),
    "node-block.msh4": msh(4).replace("2 1 0 10", f"2 1 0 {HUGE}"),
    "cell-block.msh4": msh(4).replace("2 3 3 1\n", f"2 3 3 {HUGE}\n"),
    "binary.msh": binary_msh(int.from_bytes(b"des\n", "little"), 1, 0),  # after $Nodes, and its one block
    "binary-block.msh": binary_msh(4, 0, 2, 0, 3),
    "points.vtk": changed(b"POINTS 10", b"POINTS %d"),
    "cells.vtk": changed(b"CELLS 5", b"CELLS %d", binary=False),
    "array.vtk": changed(b"grain 1 4", b"grain 1 %d"),
    "points.vtu": changed(b'Points="10', b'Points="%d'),
    "cells.vtu": changed(b'Cells="4', b'Cells="%d', binary=False),
    "a.e": exodus,
    "a.xdmf": xdmf,
}


@pytest.mark.parametrize("name", IMAGES | MESHES)
def test_a_header_that_claims_too_much_is_refused_before_it_takes_memory(name, tmp_path):
    path, content = tmp_path / name, (IMAGES | MESHES)[name]
    content(path) if callable(content) else saved(tmp_path, name, content)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=rf"{name} (holds fewer|has 40 points)"):
            read_mesh(path) if name in MESHES else (read_placement(path), read_image(path))
        assert tracemalloc.get_traced_memory()[1] < HUGE / 10
    finally:
        tracemalloc.stop()
