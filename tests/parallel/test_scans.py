"""Known grains and orientations come back from each format of scan, and from pictures of their boundaries."""

import contextlib
import itertools
import re

import h5py
import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import scipy.spatial
from scipy.spatial.transform import Rotation
from support import case_with, on_root, start

from bigrid_hpc import BigridWarning, InputError, load_case, run
from bigrid_hpc.case.idle_keys import idle_keys
from bigrid_hpc.images.formats import read_image, read_placement
from bigrid_hpc.images.keys import LabelKeys
from bigrid_hpc.measuring.census import census
from bigrid_hpc.model.orientations import disorientations, from_euler
from bigrid_hpc.runs.export import export_run
from bigrid_hpc.runs.inspection import inspect_case
from bigrid_hpc.runs.provenance import check_same_problem, provenance
from bigrid_hpc.starts.gaps import fill_gaps
from bigrid_hpc.starts.labels import read_labels

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")]
CASE = {"model": {"epsilon": 0.5}, "time": {"end": 1e-3}}
COUNT, STEP = 6, 0.5
#: SciPy's name, EDAX's code and Oxford's.
GROUPS = {"cubic": ("O", 43, 11), "hexagonal": ("D6", 62, 9), "tetragonal": ("D4", 42, 5)}


@pytest.fixture
def save(folder, comm):
    """Text, bytes, or what a function writes."""

    def write(name, content):
        path, data = folder / name, content.encode("latin-1") if isinstance(content, str) else content
        on_root(comm, lambda: data(path) if callable(data) else path.write_bytes(data))
        return path

    return write


def grains_at(rng, points):
    """From 0: Voronoi cells around shaken centres, for points in the unit square or cube."""
    centres = rng.uniform(0.3, 0.7, (COUNT, points.shape[-1]))
    centres[:, :2] = (centres[:, :2] + rng.permutation(list(np.ndindex(3, 2)))) / [3, 2]
    return scipy.spatial.KDTree(centres).query(points)[1]


def grain_map(rng, shape):
    return grains_at(rng, (np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape)


def listed(values):
    """With x running fastest."""
    return values.ravel("F")


def distinct_orientations(rng):
    """At least 12° apart under either symmetry."""
    first, second = np.triu_indices(COUNT, 1)
    while True:
        found = Rotation.from_quat(rng.normal(size=(COUNT, 4)))
        pairs = found.as_quat()[first], found.as_quat()[second]
        if min(disorientations(*pairs, symmetry).min() for symmetry in ("cubic", "hexagonal")) > 12:
            return found


def euler(rotations):
    return rotations.as_euler("ZXZ") % (2 * np.pi)


def measured(rng, rotations, symmetry="cubic"):
    """In radians, each in a random symmetric copy, and about 0.9° off."""
    group = Rotation.create_group(GROUPS[symmetry][0])
    noise = Rotation.from_rotvec(rng.normal(0, 0.5, (len(rotations), 3)), degrees=True)
    return euler(rotations * noise * group[rng.integers(len(group), size=len(rotations))])


def lines_of(*columns, separator=" "):
    return "".join(separator.join(f"{value:.7g}" for value in row) + "\n" for row in np.column_stack(columns))


def ang(angles, shape, codes=(43,), phases=0, confidence=0.9, places=None):
    """`places` are those of a hexagonal grid's points."""
    x, y = map(listed, STEP * np.indices(shape)) if places is None else places.T
    kind, step = ("SqrGrid", STEP) if places is None else ("HexGrid", STEP * 0.866)
    header = [f"# Phase {n}\n# MaterialName \xe9tain\n# Symmetry  {code}\n" for n, code in enumerate(codes, 1)]
    even = shape[0] if places is None else np.count_nonzero(y == np.unique(y)[1])
    grid = f"# GRID: {kind}\n# XSTEP: {STEP}\n# YSTEP: {step}\n# NCOLS_ODD: {shape[0]}\n# NCOLS_EVEN: {even}\n"
    rows = lines_of(angles, x, y, 90 + 0 * x, confidence + 0 * x, phases + 0 * x)
    return f"{''.join(header[::-1])}{grid}# NROWS: {shape[1]}\n#\n{rows}"


def ctf(degrees, shape, codes=(11,), phases=1, errors=0):
    axes, places = "XYZ"[: len(shape)], np.column_stack(list(map(listed, STEP * np.indices(shape))))
    header = [
        "Channel Text File",
        *(f"{axis}Cells\t{count}" for axis, count in zip(axes, shape, strict=True)),
        *(f"{axis}Step\t{STEP}" for axis in axes),
        f"Phases\t{len(codes)}",
        *(f"3.6;3.6;3.6\t90;90;90\tIron fcc\t{code}\t225" for code in codes),
        "\t".join(["Phase", *axes, "Bands", "Error", "Euler1", "Euler2", "Euler3", "MAD\n"]),
    ]
    zeros = np.zeros(len(places))
    return "\n".join(header) + lines_of(
        phases + zeros, places, 8 + zeros, errors + zeros, degrees, zeros, separator="\t"
    )


def moose(angles, grains, rng, within=0.5):
    """In any order, each point at this share of its voxel."""
    places = np.zeros((grains.size, 3))
    places[:, : grains.ndim] = -1 + 0.1 * (np.column_stack(list(map(listed, np.indices(grains.shape)))) + within)
    header = "".join(
        f"# {axis}_Min: -1\n# {axis}_step: {0.1 * (count > 0)}\n# {axis}_Dim: {count}\n"
        for axis, count in zip("XYZ", (*grains.shape, 0), strict=False)
    )
    rows = np.column_stack([angles, places, listed(grains), np.tile([1, 43], (grains.size, 1))])
    return header + lines_of(rng.permutation(rows))


def tesr(cells, fields="", encoding="ascii", version="2.2", tail=b""):
    kinds = {"binary8": "u1", "binary16": "<u2", "binary16_big": ">u2", "binary32": "<i4"}
    data = listed(cells).astype(kinds[encoding]).tobytes() if encoding in kinds else lines_of(listed(cells)).encode()
    stated = (f" {encoding}", "") if version == "2.0" else ("", f"   {encoding}\n")
    sides, origin = "0.25 " * cells.ndim, "2 " * cells.ndim
    head = (
        f"***tesr\n **format\n   {version}{stated[0]}\n **general\n   {cells.ndim}\n {lines_of([cells.shape])}"
        f"{sides}\n  *origin\n{origin}\n **cell\n   {cells.max()}\n{fields} **data\n{stated[1]}"
    )
    return head.encode() + data + b"\n" + tail + b"***end\n"


def read(path, comm, **keys):
    """Each pixel's grain as [x, y, z], with gaps filled, and the grains' orientations."""
    numbers, fields, orientations = read_labels(path, comm, LabelKeys(**keys))
    fill_gaps(fields, fields.layout.proportions)
    layout = fields.layout
    return numbers[
        fields.near(np.arange(layout.count), 0, False).window(0 * layout.shape, layout.shape) - 1
    ], orientations


def errors(orientations, numbers, truth, symmetry="cubic"):
    """In degrees, of the grains with these numbers."""
    found = from_euler(orientations.euler_angles[np.searchsorted(orientations.numbers, numbers)])
    return disorientations(found, truth.as_quat(), symmetry)


def matched(found, grains, least_share=1.0):
    """For each true grain, the number that it was found under."""
    numbers = np.array([np.bincount(found[grains == grain]).argmax() for grain in range(COUNT)])
    assert sorted(numbers) == np.unique(found).tolist()
    assert np.mean(numbers[grains] == found) >= least_share
    return numbers


@pytest.mark.parametrize("seed", range(8))
def test_raw_scans_give_back_their_grains(seed, save, comm):
    rng, symmetry = np.random.default_rng(seed), ["cubic", "hexagonal"][seed % 2]
    shape = (*rng.integers(20, 36, 2).tolist(), 4)[: 3 if seed >= 6 else 2]
    grains, truth = grain_map(rng, shape), distinct_orientations(rng)
    angles, fault = measured(rng, truth[listed(grains)], symmetry), rng.integers(80, size=grains.size)
    angles[fault < 4] = euler(Rotation.from_quat(rng.normal(size=(np.count_nonzero(fault < 4), 4))))
    if seed < 4:
        angles[fault == 0] = 4 * np.pi
        text = ang(angles, shape, [GROUPS[symmetry][1]], -1 * (fault == 1), np.where(fault == 2, -1, 0.9))
        path = save("a.ang", text.replace("\n", "\r\n"))
    else:
        degrees = np.degrees(angles) - [0, 0, 30 * (symmetry == "hexagonal")]
        text = ctf(degrees, shape, [GROUPS[symmetry][2]], fault != 0, 3 * (fault == 1))
        path = save("a.CTF", text.replace(".", ",") if seed == 4 else text)
    found, orientations = read(path, comm)
    numbers = matched(found, np.flip(grains, tuple(range(1, len(shape)))), 0.98)
    assert orientations.symmetry == symmetry
    assert errors(orientations, numbers, truth, symmetry).max() < 0.25
    assert load_case(CASE, {"grains.image": str(path)}).mesh.size == [STEP * count for count in shape]


@pytest.mark.parametrize("shorter", [0, 1])
def test_a_hexagonal_grid_keeps_its_shapes(shorter, save, comm):
    rows = [np.arange(30 - shorter * (row % 2)) + row % 2 / 2 for row in range(27)]
    places = STEP * np.vstack([np.column_stack([x, 0 * x + 0.866 * row]) for row, x in enumerate(rows)])
    size, rng = STEP * np.array([30.5 - shorter / 2, 27 * 0.866]), np.random.default_rng(shorter)
    truth, grains = distinct_orientations(rng), grains_at(np.random.default_rng(9), (places + STEP / 2) / size)
    path = save("a.ang", ang(measured(rng, truth[grains]), (30, 27), places=places))
    found, orientations = read(path, comm)
    assert (
        errors(
            orientations, matched(found, grain_map(np.random.default_rng(9), found.shape)[:, ::-1], 0.95), truth
        ).max()
        < 0.25
    )
    assert load_case(CASE, {"grains.image": str(path)}).mesh.size == pytest.approx(size)
    for shift in (0.25, 0.75):  # each point covers half a step to either side
        pixels = (places + STEP * np.array([shift, 0.433])) / size * found.shape
        matched(found[:, ::-1][tuple(pixels.astype(int).T)], grains)


@pytest.mark.parametrize("mark", ["4 pi", "confidence", "phase -1", "phase 0", "zeros", "ctf phase", "ctf error"])
def test_a_scratch_is_no_grain_and_cuts_none(mark, save, comm):
    x, y = map(listed, np.indices((20, 12)))
    angles, is_scratch = np.where(x[:, None] < 10, [0.1, 0.5, 0.2], [0.7, 0.9, 0.1]), (y == 5) | (y == 6)
    angles[is_scratch] = {"4 pi": 12.56637, "zeros": 0, "ctf error": 0}.get(mark, [2.0, 0.2, 0.9])
    if mark.startswith("ctf"):
        keys = {"phases": ~is_scratch} if mark == "ctf phase" else {"errors": 3 * is_scratch}
        path = save("a.ctf", ctf(np.degrees(angles), (20, 12), **keys))
    else:
        keys = {
            "confidence": {"confidence": 1 - 2 * is_scratch},
            "phase -1": {"phases": -1 * is_scratch},
            "phase 0": {"phases": ~is_scratch},
            "zeros": {"confidence": ~is_scratch},
        }
        path = save("a.ang", ang(angles, (20, 12), **keys.get(mark, {})).replace(" 90 0 0", " 0 0 0"))
    found, orientations = read(path, comm)
    assert np.array_equal(listed(found), 1 + (x >= 10))
    assert orientations.euler_angles == pytest.approx(np.degrees([[0.1, 0.5, 0.2], [0.7, 0.9, 0.1]]), abs=1e-4)


def strips(turns, widths):
    """Radians and the shape, for upright strips that are turned about z by these degrees."""
    along = np.repeat(np.radians(turns), widths)
    return np.tile(along, 4)[:, None] * [1, 0, 0] + [0, 0.6, 0], (len(along), 4)


def test_the_threshold_and_the_least_size_are_exact(save, comm):
    path = save("a.ang", ang(*strips([0, 4.9, 10, 40, 10], [4, 4, 8, 2, 8])))

    def row(**keys):
        return [len(list(run)) for _, run in itertools.groupby(read(path, comm, **keys)[0][:, 0])]

    assert row() == [8, 18]
    assert row(disorientation_threshold=4.8) == [4, 4, 18]
    assert row(least_points=8) == [8, 8, 2, 8]
    assert row(least_points=9) == [8, 18]
    with pytest.raises(InputError, match=r"a\.ang has fewer than two grains.*disorientation_threshold"):
        row(disorientation_threshold=5.2)
    path = save("b.ang", ang(*strips([0, 20, 40, 20, 30], [8, 4, 4, 2, 8])))
    with pytest.warns(BigridWarning, match="38% lies in grains of under 17 points"):
        read(path, comm, least_points=17)


def test_phases_are_different_grains_each_with_its_symmetry(save, comm):
    rng = np.random.default_rng(0)
    grains, truth = grain_map(rng, (30, 24)), Rotation.from_euler("ZXZ", np.tile([0.3, 0.5, 0.2], (720, 1)))
    is_second = listed(grains) == 0
    angles = np.where(is_second[:, None], measured(rng, truth, "hexagonal"), measured(rng, truth))
    path = save("a.ang", ang(angles, grains.shape, (43, 62), 1 + is_second))
    with pytest.warns(BigridWarning, match='Laue groups 6/mmm and m-3m.*with "cubic"'):
        found, orientations = read(path, comm)
    assert orientations.symmetry == "cubic"
    assert np.array_equal(found == found[:, ::-1][grains == 0][0], grains[:, ::-1] == 0)
    again, orientations = read(path, comm, symmetry="hexagonal")
    assert np.array_equal(again, found) and orientations.symmetry == "hexagonal" and found.max() == 2


@pytest.mark.parametrize(
    ("code", "true", "message", "taken"),
    [(42, "tetragonal", "lacks its Laue group 4/mmm", "none"), (0, "cubic", "cubic is assumed", "cubic")],
)
def test_other_symmetries_are_told(code, true, message, taken, save, comm):
    rng = np.random.default_rng(1)
    grains = grain_map(rng, (24, 20))
    path = save("a.ang", ang(measured(rng, distinct_orientations(rng)[listed(grains)], true), grains.shape, [code]))
    with pytest.warns(BigridWarning, match=message):
        found, orientations = read(path, comm)
    matched(found, grains[:, ::-1])
    assert orientations.symmetry == taken


def test_the_cases_symmetry_overrules_a_wrong_header(save):
    rng = np.random.default_rng(2)
    grains, truth = grain_map(rng, (36, 24)), distinct_orientations(rng)
    path = save("a.ang", ang(measured(rng, truth[listed(grains)], "hexagonal"), grains.shape, [43]))
    state = start(CASE, grains={"image": str(path), "symmetry": "hexagonal"}).state
    order = listed(grains)[np.sort(np.unique(listed(grains), return_index=True)[1])]
    crystals, areas = state.model.crystals, STEP**2 * np.bincount(grains.ravel())
    assert crystals.symmetry == "hexagonal"
    assert disorientations(crystals.orientations[1:], truth[order].as_quat(), "hexagonal").max() < 0.25
    assert census(state)["volume"] == pytest.approx(areas[order], rel=0.05)


def test_angles_in_the_other_unit_are_told(save, comm):
    angles, shape = strips([10, 50], [4, 4])
    for name, text in {"a.ang": ang(np.degrees(angles), shape), "a.ctf": ctf(angles, shape)}.items():
        with pytest.warns(BigridWarning, match="though the format has"):
            assert read(save(name, text), comm)[1].euler_angles[:, 0] == pytest.approx([10, 50], abs=1e-3)
    typed = np.tile(np.repeat([[0, 3, 0], [6, 3, 0]], 4, axis=0), (4, 1))
    assert read(save("b.ctf", ctf(typed, shape)), comm)[1].euler_angles[1] == pytest.approx([6, 3, 0], abs=1e-6)


@pytest.mark.parametrize(("shape", "within"), [((21, 16), 0.5), ((12, 9, 5), 0.0)])
def test_mooses_text_counts_from_zero(shape, within, save, comm):
    rng = np.random.default_rng(len(shape))
    grains, truth = grain_map(rng, shape), distinct_orientations(rng)
    path = save("a.txt", moose(measured(rng, truth[listed(grains)]), 3 * grains, rng, within))
    found, orientations = read(path, comm)
    assert np.array_equal(found, 3 * grains)
    assert errors(orientations, 3 * np.arange(COUNT), truth).max() < 0.3
    assert errors(read(path, comm, zero_is_grain=False)[1], 3 * np.arange(1, COUNT), truth[1:]).max() < 0.3
    assert read_placement(path).origin == [-1] * len(shape)


def as_neper_writes(rotations):
    """By descriptor, from the textbook's formulas."""
    first, middle, last = np.degrees(euler(rotations)).T
    vectors = rotations.as_rotvec()
    angles = np.linalg.norm(vectors, axis=1, keepdims=True)
    return {
        "rodrigues": vectors / angles * np.tan(angles / 2),
        "euler-bunge": np.column_stack([first, middle, last]),
        "euler-kocks": np.column_stack([first - 90, middle, 90 - last]),
        "euler-roe": np.column_stack([first - 90, middle, last + 90]),
        "rotmat": rotations.as_matrix().transpose(0, 2, 1).reshape(-1, 9),
        "axis-angle": np.hstack([vectors / angles, np.degrees(angles)]),
        "quaternion": np.hstack([np.cos(angles / 2), vectors / angles * np.sin(angles / 2)]),
    }


@pytest.mark.parametrize(
    ("version", "convention", "is_inverse", "encoding"),
    [
        ("2.2", ":passive", False, "ascii"),
        ("2.2", ":active", True, "binary8"),
        ("2.1", ":active", False, "binary16"),
        ("2.1", ":passive", True, "binary16_big"),
        ("2.0", "", False, "binary32"),
    ],
)
def test_nepers_descriptors_and_conventions(version, convention, is_inverse, encoding, save, comm):
    rng = np.random.default_rng(len(encoding))
    grains, truth = grain_map(rng, (12, 10, 4)[: 2 + is_inverse]), distinct_orientations(rng)
    numbers = rng.permutation(np.arange(100, 700, 100))
    symmetry = "hexagonal" if version == "2.2" else "cubic"
    for name, rows in as_neper_writes(truth.inv() if is_inverse else truth).items():
        fields = f"  *id\n{lines_of([numbers])}  *ori\n{name}{convention}\n{lines_of(rows)}  *crysym\n {symmetry}\n"
        path = save("a.tesr", tesr(1 + grains, fields, encoding, version))
        found, orientations = read(path, comm)
        assert np.array_equal(found, numbers[grains]) and orientations.symmetry == symmetry
        assert errors(orientations, numbers, truth, "none").max() < 1e-3, name
    placement = read_placement(path)
    assert (list(placement.spacing), list(placement.origin)) == ([0.25] * grains.ndim, [2] * grains.ndim)


def test_nepers_voids_voxel_orientations_and_other_files(save, comm):
    rng = np.random.default_rng(0)
    grains, truth = grain_map(rng, (24, 16)), distinct_orientations(rng)
    cells = np.array([10, 32, 42, 9, 13, 1])[grains]  # as bytes, these are white space and an asterisk
    cells[5, 5] = 0
    angles, is_defined = np.degrees(measured(rng, truth[listed(grains)])), rng.random(grains.size) < 0.7
    angles[~is_defined] = 0
    tail = b" **oridata\n euler-bunge\n binary\n" + angles.tobytes() + b"\n **oridef\n ascii\n"
    content = tesr(cells, "  *crysym\n cubic\n", "binary8", tail=tail + lines_of(is_defined).encode())
    voxels = listed(cells).astype(np.uint8).tobytes()
    for path in save("a.tesr", content), save("b.tesr", content.replace(voxels, b"  *file b.raw")):
        if path.name == "b.tesr":
            with pytest.raises(InputError, match=r"b\.raw, which does not exist"):
                read(path, comm)
            save("b.raw", voxels)
        found, orientations = read(path, comm)
        assert np.array_equal(found != cells, cells == 0)
        assert errors(orientations, [10, 32, 42, 9, 13, 1], truth).max() < 0.4
    with pytest.warns(BigridWarning, match="no orientation for 1 of its grains, first 0"):
        assert np.array_equal(read(path, comm, zero_is_grain=True)[0], cells)


@pytest.mark.parametrize("source", ["AvgEulerAngles", "AvgQuats", "cells"])
@pytest.mark.parametrize("version", [7, 8])
def test_dream3ds_orientations(version, source, save, comm):
    rng = np.random.default_rng(version)
    grains, truth = grain_map(rng, (12, 10, 6)), distinct_orientations(rng)
    # Where the features have their averages, the cells' angles must not count.
    of_cells = measured(rng, truth[listed(grains)], "hexagonal") * (source == "cells")
    is_bad = rng.random(grains.size) < 0.3
    of_cells[is_bad] = 1

    def write(path):
        with h5py.File(path, "w") as file:
            geometry = file.create_group({7: "DataContainers/Volume", 8: "DataStructure/Volume"}[version])
            geometry["Cells/FeatureIds"] = (1 + grains.T[..., None]).astype(np.int32)
            geometry["Cells/EulerAngles"] = of_cells.reshape(6, 10, 12, 3).astype(np.float32)
            geometry["Cells/Phases"] = np.where(is_bad, 0, 2).reshape(6, 10, 12, 1)
            geometry["Ensembles/CrystalStructures"] = np.array([[999], [1], [0]], np.uint32)
            if source != "cells":
                rows = euler(truth) if source == "AvgEulerAngles" else truth.inv().as_quat()
                geometry[f"Features/{source}"] = np.vstack([0 * rows[:1], rows]).astype(np.float32)
                if version == 8:
                    geometry["Features/Phases"] = np.array([[0]] + [[2]] * COUNT)

    found, orientations = read(save("a.dream3d", write), comm)
    assert np.array_equal(found, 1 + grains) and orientations.symmetry == "hexagonal"
    assert errors(orientations, 1 + np.arange(COUNT), truth, "hexagonal").max() < 0.3


def whole_files():
    rng, grains = np.random.default_rng(0), np.repeat([[0], [1]], 3, axis=0).repeat(4, axis=1)
    angles, shape = strips([10, 50], [3, 3])
    fields = "  *id\n1 2\n  *ori\nrodrigues\n0 0 0.1\n0.2 0 0\n"
    return {
        "a.ang": ang(angles, shape).encode("latin-1"),
        "a.ctf": ctf(np.degrees(angles), shape).encode(),
        "a.txt": moose(angles, grains, rng).encode(),
        "a.tesr": tesr(1 + grains, fields),
        "b.tesr": tesr(1 + grains, fields, "binary16"),
    }


@pytest.mark.parametrize("name", whole_files())
def test_files_that_are_cut_short_are_refused_or_told(name, tmp_path):
    content, path = whole_files()[name], tmp_path / name
    path.write_bytes(content)
    assert read_image(path).shape == (6, 4)
    for length in range(0, len(content) - 2, 3):
        path.write_bytes(content[:length])
        try:
            (note,) = read_image(path).notes
        except InputError as failure:
            assert re.search(rf"{name} .*\. [A-Z].*\.$", str(failure))
        else:  # a raw scan that ends with a whole point may have been stopped or cropped
            assert name in ("a.ang", "a.ctf") and "If it is cut short" in note


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.ang", b" 0.5 0 90", b" 1 0 90", "two points at one place"),
        ("a.ang", b" 0.5 0 90", b" 1e9 0 90", "far from the others"),
        ("a.ang", b" 0.5 0 90", b" nan 0 90", "coordinates are not numbers"),
        ("a.ang", b" 0.5 0 90", b" 0.5 0 high", "broken line.*high"),
        ("a.ang", b" 0.5 0 90 0.9 0", b" 0.5 0 90 0.9 3", "phase 3, which its header lacks"),
        ("a.ang", b" 0.9 ", b" -1 ", "no indexed point"),
        ("a.ctf", b"\n1\t0.5\t0\t", b"\n2\t0.5\t0\t", "phase 2, which its header lacks"),
        ("a.ctf", b"Euler2", b"Second", "names the columns"),
        ("a.txt", b"X_Min: -1", b"X_Min: 0", "do not fill the grid"),
        ("a.txt", b"#", b"", "not MOOSE's EBSD text"),
        ("a.tesr", b"rodrigues", b"miller", "orientations as 'miller'"),
        ("a.tesr", b"0.2 0 0\n", b"", "3 numbers for each cell"),
        ("a.tesr", b"1 2\n", b"1 1\n", r"each cell under \*id"),
        ("a.tesr", b"6 4", b"6 5", "does not hold the 30 values"),
        ("b.tesr", b"binary16", b"binary8", "does not hold the 24 values"),
    ],
)
def test_malformed_files_are_refused_on_all_ranks(name, old, new, message, save, comm):
    with pytest.raises(InputError, match=message):
        read(save(name, whole_files()[name].replace(old, new)), comm)


def test_the_keys_of_a_scan(save, folder):
    path = str(save("a.ang", whole_files()["a.ang"]))
    case, changes = (
        CASE | {"grains": {"image": path}},
        {"disorientation_threshold": 2, "least_points": 3, "euler_frame": "x-up"},
    )
    record = provenance(load_case(case))
    for key, value in changes.items():
        assert idle_keys(changed := case_with(case, **{f"grains__{key}": value})) == []
        with pytest.raises(InputError, match=f"grains.{key} was"):
            check_same_problem(record, provenance(changed), folder)
        del record["case"]["grains"][key]  # as an earlier release wrote it
    check_same_problem(record, provenance(load_case(case)), folder)
    labelled = {"image": str(save("a.tesr", whole_files()["a.tesr"])), **changes}
    assert len(idle_keys(load_case(CASE | {"grains": labelled}))) == 3
    with pytest.raises(InputError, match="no field. Give it as grains.image"):
        start(CASE, initial__image=path)
    with pytest.raises(InputError, match=r"0\.5 wide, so start with epsilon = 0\.25 "):
        load_case({"grains": {"image": path}})
    with pytest.raises(InputError, match="Did you mean 'epsilon'"):
        load_case(case | {"model": {"epsilom": 1}})


@pytest.mark.parametrize("frame", [None, "x-up"])
def test_an_export_is_in_the_maps_frame_or_says_so(frame, save, folder, comm):
    keys = {"grains.image": str(save("a.ang", ang(*strips([10, 50], [8, 8])))), "grains.euler_frame": frame}
    run(load_case(CASE, {key: value for key, value in keys.items() if value}), folder / "run")
    if comm.rank == 0:
        with contextlib.nullcontext() if frame else pytest.warns(BigridWarning, match="grains.euler_frame"):
            table = export_run(folder / "run", folder / "export").paths[2]
        assert np.genfromtxt(table, delimiter=",", names=True)["phi1"] == pytest.approx(
            [100, 140] if frame else [10, 50]
        )


def test_the_disk_estimate_allows_for_a_scans_orientations(save, comm):
    x = listed(np.indices((20, 12))[0])
    path = save("a.ang", ang(np.where(x[:, None] < 10, [0.1, 0.5, 0.2], [0.7, 0.9, 0.1]), (20, 12)))
    keys = {"grains.image": str(path), "output.format": "vti"}
    own, given = (load_case(CASE, keys | more) for more in ({}, {"grains.orientations": "random"}))
    assert inspect_case(own, comm)["disk"] == inspect_case(given, comm)["disk"]


def picture(save, pixels):
    """From [x, y], and any channels."""
    return save("a.png", lambda path: PIL.Image.fromarray(np.swapaxes(pixels, 0, 1)[::-1].astype(np.uint8)).save(path))


@pytest.mark.parametrize("style", ["dark", "light", "grey", "colour", "clear", "blended", "array"])
def test_regions_between_lines_are_grains(style, save, comm):
    rng = np.random.default_rng(len(style))
    grains, width = grain_map(rng, (140, 90)), 2 + len(style) % 3
    is_line = scipy.ndimage.maximum_filter(grains, width) != scipy.ndimage.minimum_filter(grains, width)
    if style == "light":  # one pixel thin, so that it steps across corners
        is_line = (np.diff(grains, axis=0, append=grains[-1:]) != 0) | (np.diff(grains, append=grains[:, -1:]) != 0)
    shades = {
        "light": [0, 255],
        "grey": [200, 90],
        "colour": [[250, 240, 200], [200, 0, 0]],
        "clear": [[0, 0], [0, 255]],
    }
    pixels = np.array(shades.get(style, [255, 0]))[1 * is_line]
    if style == "blended":
        pixels = scipy.ndimage.uniform_filter(pixels, 2)
    path = save("a.npy", lambda path: np.save(path, is_line.T[::-1])) if style == "array" else picture(save, pixels)
    with pytest.warns(BigridWarning, match="boundary lines around 6 grains"):
        matched(read(path, comm)[0], grains, 0.97)
    if style in ("dark", "grey"):
        assert np.array_equal(read(path, comm, zero_is_grain=True)[0], pixels)


def test_a_shaded_grain_is_not_part_of_the_lines(save, comm):
    x, y = np.indices((100, 100))
    pixels = np.where((x % 20 == 0) | (y % 20 == 0), 0, np.where((x // 20 == 2) & (y // 20 == 2), 120, 255))
    assert np.unique(read(picture(save, pixels), comm)[0]).tolist() == [120, 255]


def two_phases():
    rng, (x, y) = np.random.default_rng(0), np.indices((120, 100))
    waves = scipy.ndimage.gaussian_filter(rng.normal(size=x.shape), 3)
    return {
        "particles": scipy.ndimage.binary_dilation(rng.random(x.shape) < 0.01, iterations=2),
        "lamellae": (x + y // 3) % 12 < 2,
        "a matrix around large particles": np.hypot(x % 20 - 10, y % 20 - 10) > 9,
        "islands": waves > np.quantile(waves, 0.8),
        "a duplex": waves > 0,
        "crossed needles": (x % 24 == 5) & (y < 20) | (y == 8) & (x < 31) | (y % 9 == 0) & (x % 30 > 4) & (y > 20),
        "needles around a few cells": ((x % 6 == 0) | (y % 6 == 0)) & (x < 13) & (y < 13) | (x % 9 == 0) & (y > 30),
    }


@pytest.mark.parametrize("name", two_phases())
def test_two_phases_are_not_lines(name, save, comm):
    is_second = two_phases()[name]
    assert np.array_equal(read(picture(save, 100 + 90 * is_second), comm)[0], 100 + 90 * is_second)
    with pytest.raises(InputError, match="fewer than two grains.*zero_is_grain"):
        read(picture(save, 255 * is_second), comm)
