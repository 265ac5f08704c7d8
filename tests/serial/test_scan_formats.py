"""Each vendor's format gives back the grains that were written into it, however the file was cropped or saved."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bigrid_hpc import InputError
from bigrid_hpc.images.formats import included_files, is_raw_scan, read_image, read_placement
from bigrid_hpc.images.keys import LabelKeys
from bigrid_hpc.starts.segmentation import grain_orientations, segmented
from bigrid_hpc.starts.whole_images import filled

#: Bunge's, in degrees: far apart under any symmetry.
ANGLES = np.array([[20.0, 35, 50], [130, 70, 15], [250, 110, 200], [75, 150, 305]])
CUBIC, HEXAGONAL = "3.6 3.6 3.6 90 90 90", "3 3 5 90 90 120"


def square(columns=12, rows=10, step=0.5):
    return step * np.indices((rows, columns))[::-1].reshape(2, -1).T


def hexagonal(columns=12, rows=10, step=0.5, shorter=1):
    places = [(x + y % 2 / 2, y * 0.75**0.5) for y in range(rows) for x in range(columns - shorter * (y % 2))]
    return step * np.array(places)


def quarters(points):
    """From 0: each point's quarter of the map, in the order in which a file reaches them."""
    return (points > (points.min(axis=0) + points.max(axis=0)) / 2 + 1e-9) @ [1, 2]


def lines(*columns, digits=7):
    return "".join("\t".join(f"{value:.{digits}g}" for value in row) + "\n" for row in np.column_stack(columns))


def ang(points, degrees, header="# Symmetry 43\n", phases=0, quality=90, confidence=0.8):
    zeros = np.zeros(len(points))
    return header + lines(np.radians(degrees), points, quality + zeros, confidence + zeros, phases + zeros)


def ang_grid(columns, rows, step):
    return (
        f"# Symmetry 43\n# GRID: SqrGrid\n# XSTEP: {step}\n# YSTEP: {step}\n# NCOLS_ODD: {columns}\n# NROWS: {rows}\n"
    )


def ctf(points, degrees, lattice=CUBIC, phase="Iron\t11\t225", grid=(12, 10, 0.5), bands=8, error=0):
    header = "XCells\t{0}\nYCells\t{1}\nXStep\t{2}\nYStep\t{2}\n".format(*grid) if grid else "JobMode\tInteractive\n"
    header += "Phases\t1\n{};{};{}\t{};{};{}\t".format(*lattice.split()) + phase
    header += "\nPhase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD\n"  # the last is named, and not filled
    zeros = np.zeros(len(points))
    return "Channel Text File\n" + header + lines(1 + zeros, points, bands + zeros, error + zeros, degrees, digits=5)


@pytest.fixture
def save(tmp_path):
    def write(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def found(path, **keys):
    """Each pixel's grain from 0 as [x, y] with the file's first row first, the orientations, and the reader's notes."""
    scan, placement = read_image(path, keys.get("array")), read_placement(path, keys.get("array"))
    assert is_raw_scan(path) and (tuple(placement.shape), placement.spacing) == (scan.shape, scan.proportions)
    image = segmented(scan, LabelKeys(**keys))
    grains = filled(image.values)[:, ::-1].astype(int) - 1
    return grains, grain_orientations(image.orientations, None), " ".join(scan.notes)


def size(path):
    placement = read_placement(path)
    return np.multiply(placement.shape, placement.spacing)


def turn(first, second):
    """The largest angle between two lists of orientations, in degrees, without symmetry."""
    first, second = (Rotation.from_euler("ZXZ", angles, degrees=True) for angles in (first, second))
    return np.degrees((first.inv() * second).magnitude().max())


def copies(points, operations):
    """The angles of each quarter, turned by these rotations of the crystal in turn."""
    own = Rotation.from_euler("ZXZ", ANGLES[quarters(points)], degrees=True)
    return (own * Rotation.from_rotvec(operations, degrees=True)[np.arange(len(points)) % len(operations)]).as_euler(
        "ZXZ", degrees=True
    )


QUARTERS = quarters(square()).reshape(10, 12).T
NONE, ABOUT_X, ABOUT_Y, ABOUT_Z = 180 * np.eye(4)[:, 1:]


@pytest.mark.parametrize(
    ("entries", "operation", "group"),
    [
        ("Symmetry 2", ABOUT_Z, "112/m"),
        ("Symmetry 20", ABOUT_Y, "2/m"),
        ("Symmetry 21", ABOUT_X, "2/m11"),
        ("Symmetry 2\n# LatticeConstants 5 6 7 90 105 90", ABOUT_Y, "2/m"),
        ("Symmetry 104", ABOUT_Z, "112/m"),
        ("Symmetry 134", ABOUT_Y, "2/m"),
        ("Symmetry 137", ABOUT_X, "2/m11"),
        ("Symmetry 106", ABOUT_Y, "mmm"),
        ("Symmetry 109", ABOUT_Z / 2, "4/m"),
        ("Symmetry 118", ABOUT_X, "-3m"),
        ("Symmetry 125", ABOUT_Z / 3, "6/mmm"),
        ("Symmetry 0\n# PointGroupID 126", ABOUT_Y, "6/mmm"),
        ("PointGroupID 130", ABOUT_X / 2, "m-3m"),
    ],
)
def test_edaxs_codes_of_symmetry(entries, operation, group, save):
    path = save("a.ang", ang(square(), copies(square(), [NONE, operation]), f"# Phase 1\n# {entries}\n"))
    assert read_image(path).orientations.laue_groups == {1: group}
    assert np.array_equal(found(path)[0], QUARTERS)


@pytest.mark.parametrize(
    ("lattice", "phase", "operation", "added"),
    [
        (HEXAGONAL, "Quartz\t7\t152", ABOUT_Y, -30),  # b is a twofold axis, and lies along Oxford's y
        (HEXAGONAL, "Nitride\t7\t159", ABOUT_X, -30),  # a* is one
        (HEXAGONAL, "Dolomite\t6\t148", ABOUT_Z / 1.5, -30),
        (HEXAGONAL, "Titanium\t9\t194", ABOUT_X, 30),
        ("5 6 7 90 90 105", "Made up\t2\t0", ABOUT_Z, 0),
        ("5 6 7 90 105 90", "Made up\t2\t0", ABOUT_Y, 0),
    ],
)
def test_oxfords_crystal_axes(lattice, phase, operation, added, save):
    grains, orientations, _ = found(save("a.ctf", ctf(square(), copies(square(), [NONE, operation]), lattice, phase)))
    assert np.array_equal(grains, QUARTERS)
    assert turn(orientations.euler_angles, ANGLES + [0, 0, added]) < 0.02


def two_phases(name):
    return "".join(
        f"# Phase {number}\n# MaterialName {name}\n# Symmetry {code}\n# NumberFamilies 0\n"
        for number, code in ((1, 43), (2, 62))
    )


@pytest.mark.parametrize(
    ("name", "column", "confidence", "phases", "is_told"),
    [
        ("", [0, 1, 0, 255], 0.8, [1, 2, 1, 0], True),
        ("", [1, 1, 1, 1], 0.8, [2, 2, 2, 2], True),
        ("Iron", [0, 1, 0, 1], 0.8, [1, 2, 1, 2], True),
        ("", [1, 2, 1, 0], 0.8, [1, 2, 1, 0], False),
        ("Iron", [1, 1, 1, 1], 0.8, [1, 1, 1, 1], False),
        ("Iron", [1, 1, 1, 0], np.array([1, 1, 1, 0])[quarters(square())], [1, 1, 1, 0], False),
    ],
)
def test_phases_count_from_one_unless_the_file_shows_otherwise(name, column, confidence, phases, is_told, save):
    order = quarters(square())
    text = ang(square(), ANGLES[order], two_phases(name), np.array(column)[order], confidence=confidence)
    scan = read_image(save("a.ang", text))
    assert np.array_equal(np.append(0, scan.orientations.phases)[scan.values[:, ::-1]], np.array(phases)[QUARTERS])
    assert any("from 0" in note for note in scan.notes) == is_told


def test_the_phase_may_follow_the_fit_or_be_missing(save):
    order, ones = quarters(square()), np.ones(120)
    start = np.radians(ANGLES[order]), square(), 90 * ones, ones
    scan = read_image(save("a.ang", two_phases("Iron") + lines(*start, 1.3 * ones, 1 + order % 2)))
    assert np.array_equal(scan.orientations.phases, 1 + order % 2)
    assert np.array_equal(found(save("b.ang", "# Symmetry 43\n" + lines(*start)))[0], QUARTERS)


def test_zero_angles_are_a_grain_only_if_they_were_measured(save):
    order = quarters(square())
    angles, is_other = ANGLES[order] * (order > 0)[:, None], 1 * (order > 0)
    for name, text, count in [
        ("a.ang", ang(square(), angles, quality=is_other, confidence=0), 3),
        ("a.ang", ang(square(), angles, quality=0, confidence=is_other), 3),
        ("a.ang", ang(square(), angles, confidence=0), 4),
        ("a.ang", ang(square(), angles, quality=0, confidence=0), 4),
        ("a.ctf", ctf(square(), angles, bands=is_other), 3),
        ("a.ctf", ctf(square(), angles, error=3 * (1 - is_other)), 3),
        ("a.ctf", ctf(square(), angles, error=6), 4),
        ("a.ctf", ctf(square(), ANGLES[order], bands=is_other, error=3 * (1 - is_other)), 4),  # filled in by cleaning
    ]:
        assert len(found(save(name, text))[1].numbers) == count


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_scan_survives_being_saved_again(encoding, save):
    points = square(110, 100)  # more than a sample of it
    angles = ANGLES[quarters(points)]
    for name, text in {
        "a.ang": ang(points, angles, "# µm\n" + ang_grid(110, 100, 0.5).replace("43", "62")),
        "a.ctf": ctf(points, angles, HEXAGONAL, "Ti 6 4\t9\t194\t\t\tvol. 2 11", (110, 100, 0.5)),
    }.items():
        path = save(name, text.expandtabs(1).replace("\n", "\r\r\n") + "\x1a", encoding)
        scan = read_image(path)
        assert (scan.shape, scan.notes, scan.orientations.laue_groups) == ((110, 100), [], {1: "6/mmm"})
        assert size(path).tolist() == [55, 50]


@pytest.mark.parametrize("seed", range(24))
def test_a_cropped_or_thinned_scan_is_read_from_its_coordinates(seed, save):
    rng = np.random.default_rng(seed)
    step, every, shape = rng.uniform(0.01, 30), 1 + seed % 2, rng.integers(8, 14, 2)
    points = every * square(*shape, step) + step * rng.integers(-50, 50, 2)
    truth = quarters(points)
    is_kept = np.append(np.arange(len(points) - 1) % 11 != 5 * (seed % 3 == 0) - 1, True)  # holes, in a third
    jitter = rng.uniform(-0.02, 0.02, points.shape) * step * (seed % 4 == 1)
    rows = (points + jitter)[is_kept], ANGLES[truth[is_kept]]
    has_header = seed % 8 < 6
    if seed < 12:
        path = save("a.ang", ang(*rows, *[ang_grid(80, 70, step)] * has_header))
    else:
        path = save("a.ctf", ctf(*rows, grid=has_header and (80, 70, step)))
    grains, orientations, notes = found(path)
    assert np.array_equal(grains.T.ravel()[is_kept], truth[is_kept])
    assert turn(orientations.euler_angles, ANGLES) < 0.01
    assert size(path) == pytest.approx(every * step * shape, rel=0.01)
    assert ("its header states a grid of 80 × 70" in notes) == has_header
    assert ("have no point" in notes) == (not is_kept.all())


def test_two_patches_far_apart_keep_their_step(save):
    points = square(40, 10)[np.isin(square(40, 10, 1)[:, 0], [0, 1, 2, 3, 36, 37, 38, 39])]
    grains = found(save("a.ang", ang(points, ANGLES[quarters(points)])))[0]
    assert np.array_equal(grains, quarters(square(40, 10)).reshape(10, 40).T)


@pytest.mark.parametrize(("rows", "shorter"), [(10, 0), (11, 0), (10, 1), (11, 1)])
def test_a_hexagonal_grid_is_known_by_its_coordinates(rows, shorter, save):
    points = hexagonal(12, rows, shorter=shorter)
    angles = ANGLES[quarters(points)]
    header = f"# GRID: HexGrid\n# XSTEP: 0.5\n# YSTEP: 0.433\n# NCOLS_ODD: 12\n# NCOLS_EVEN: {12 - shorter}\n"
    stated, _, notes = found(save("a.ang", ang(points, angles, f"{header}# NROWS: {rows}\n")))
    assert stated.shape == (25 - shorter, rows) and not notes
    for path in save("b.ang", ang(points, angles)), save("b.ctf", ctf(points, angles, grid=(12, rows, 0.5))):
        assert np.array_equal(found(path)[0], stated)
        assert size(path) == pytest.approx([6.25 - shorter / 4, 0.433 * rows], rel=1e-3)


def test_scattered_points_own_the_places_nearest_to_them(save):
    points = np.random.default_rng(0).uniform(0, [60, 40], (600, 2))
    path = save("a.ctf", ctf(points, ANGLES[quarters(points)], grid=None))
    grains, _, notes = found(path)
    assert "600 points lie on no grid" in notes and size(path) == pytest.approx([60, 40], rel=0.02)
    truth = quarters(square(*grains.shape)).reshape(grains.shape[::-1]).T
    assert np.mean(np.array([np.bincount(grains[truth == n]).argmax() for n in range(4)])[truth] == grains) > 0.95
    with pytest.raises(InputError, match="no even grid"):
        read_image(save("b.ctf", ctf(points, ANGLES[quarters(points)])))


def test_a_header_that_claims_a_huge_grid_takes_no_memory(save):
    path = save("a.ang", ang(square(), ANGLES[quarters(square())], ang_grid(10**12, 10**30, 0.5)))
    assert np.array_equal(found(path)[0], QUARTERS)


def project(folder, points, phases, extra=0, has_coordinates=False):
    fields = [1, 2] * has_coordinates + [3, 4, 5, 6, 7, 10, 12, *range(101, 101 + extra)]  # the last count X-rays
    listed = "".join(f"Field{place}={field}\n" for place, field in enumerate(fields, 1))
    grid = "" if has_coordinates else "xCells=12\nyCells=10\nGridDistX=0,5\nGridDistY=0,5\n"
    (folder / "a.cpr").write_text(
        f"[General]\nNotes=50% rolled\nand annealed\n[Job]\n{grid}NoOfPoints={len(points)}\n[Fields]\n{listed}"
        f"Count={len(fields)}\n[Phases]\nCount=2\n[Phase1]\nLaueGroup=11\n[Phase2]\nGamma=120\nLaueGroup=9\n"
    )
    floats = np.column_stack([points] * has_coordinates + [np.radians(ANGLES[quarters(points)]), 0 * phases])
    rows = [phases[:, None], floats.astype("<f4").view("u1"), np.full((len(points), 6 + 4 * extra), 8)]
    (folder / "a.CRC").write_bytes(np.hstack(rows).astype("u1").tobytes())
    return folder / "a.cpr"


#: Two points are not, away from the boundaries.
IS_INDEXED = (np.arange(120) % 12 != 2) | (np.arange(120) // 12 % 7 != 1)


@pytest.mark.parametrize(("extra", "has_coordinates"), [(0, False), (2, False), (0, True)])
def test_oxfords_project(extra, has_coordinates, tmp_path):
    path = project(tmp_path, square(), 2 * IS_INDEXED, extra, has_coordinates)
    for given in path, tmp_path / "a.CRC":
        grains, orientations, notes = found(given)
        assert np.array_equal(grains, QUARTERS) and (orientations.symmetry, notes) == ("hexagonal", "")
        assert turn(orientations.euler_angles, ANGLES + [0, 0, 30]) < 1e-3
    assert size(path).tolist() == [6, 5] and len(read_image(path).orientations.angles) == 118
    assert (included_files(path), included_files(tmp_path / "a.CRC")) == ([tmp_path / "a.CRC"], [path])
    (tmp_path / "a.CRC").write_bytes((tmp_path / "a.CRC").read_bytes()[:-7])
    with pytest.raises(InputError, match=r"states 120 points .* a\.CRC has .* cut short"):
        read_image(path)
    (tmp_path / "a.CRC").unlink()
    with pytest.raises(InputError, match=r"needs a\.crc beside it"):
        read_placement(path)


def hdf5(path, entries):
    with h5py.File(path, "a") as file:
        for name, value in entries.items():
            value = np.atleast_1d(value)
            file[name] = value.astype({"f": "f4", "U": "S"}.get(value.dtype.kind, value.dtype))
    return path


@pytest.mark.parametrize("kind", ["plain", "shuffled", "irregular", "cleaned"])
def test_oxfords_hdf5(kind, tmp_path):
    order = np.random.default_rng(0).permutation(120) if kind == "shuffled" else np.arange(120)
    radians = np.where(IS_INDEXED[:, None], np.radians(ANGLES[quarters(square())]), np.nan)[order]
    header = {"X Cells": 12, "Y Cells": 10, "X Step": 0.8, "Y Step": 0.8, "Phases/1/Laue Group": 9}
    data = {"Euler": radians, "Phase": 1 * IS_INDEXED[order, None], "Error": np.ones(120, int)}
    entries = {"1/Data Processing/Data/" + name: value for name, value in data.items() if kind == "cleaned"}
    if kind == "cleaned":
        data["Euler"] = 0 * radians
    elif kind != "plain":
        data["X"], data["Y"] = np.where(IS_INDEXED[:, None] | (kind == "shuffled"), square(step=0.8), np.nan)[order].T
    entries |= {f"1/EBSD/Header/{name}": value for name, value in header.items()}
    path = hdf5(tmp_path / "a.h5oina", entries | {f"1/EBSD/Data/{name}": value for name, value in data.items()})
    grains, orientations, notes = found(path)
    numbers = grains[[0, -1, 0, -1], [0, 0, -1, -1]]
    assert np.array_equal(grains, numbers[QUARTERS]) and orientations.symmetry == "hexagonal"
    assert turn(orientations.euler_angles[numbers], ANGLES + [0, 0, 30]) < 1e-3
    assert read_placement(path).spacing == (0.8, 0.8) and bool(notes) == (kind == "cleaned")


@pytest.mark.parametrize(("name", "key", "points"), [("a.h5", "Symmetry", square()), ("a.oh5", "LGsymID", hexagonal())])
def test_edaxs_hdf5_reads_as_its_text_does(name, key, points, tmp_path, save):
    angles, confidence = ANGLES[quarters(points)], np.where(np.arange(len(points)) == 14, -1, 0.8)
    data = dict(
        zip(("Phi1", "Phi", "Phi2", "X Position", "Y Position"), [*np.radians(angles).T, *points.T], strict=True)
    )
    data |= {"CI": confidence, "Phase": np.zeros(len(points), "i1"), "Pattern": np.zeros((len(points), 4, 4))}
    if len(points) < 120:  # rows that are no points pad a hexagonal grid
        ends = np.flatnonzero(points[:, 0] == 5.25) + 1
        data = {key: np.insert(v, ends, -1111111 * ("Position" in key), axis=0) for key, v in data.items()}
    header = {"nColumns": 12, "nRows": 10, "Step X": 0.5, "Step Y": points[12, 1], f"Phase/1/{key}": 62}
    header["Grid Type"] = "SqrGrid" if len(points) == 120 else "HexGrid"
    entries = {f"Data/{name}": value for name, value in data.items()} | {f"Header/{k}": v for k, v in header.items()}
    path = hdf5(tmp_path / name, {f"Map 1/EBSD/{name}": value for name, value in entries.items()})
    text = save("a.ang", ang(points, angles, confidence=confidence))
    assert np.array_equal(read_image(path).values, read_image(text).values) and size(path) == pytest.approx(size(text))
    _, orientations, notes = found(path)
    assert turn(orientations.euler_angles, ANGLES) < 1e-3 and (orientations.symmetry, notes) == ("hexagonal", "")

    entries["Data/Phi1"] = entries["Data/Phi1"] + np.radians(7)
    hdf5(path, {f"Map 2/EBSD/{name}": value for name, value in entries.items()})
    with pytest.raises(InputError, match='has the scans Map 1, Map 2.*array = "Map 1"'):
        read_image(path)
    assert turn(found(path, array="Map 2")[1].euler_angles, ANGLES + [7, 0, 0]) < 1e-3


def test_dream3ds_phases_are_grains_only_by_name(tmp_path):
    cells = {"Phases": 1 + QUARTERS[None, ..., None] % 2, "EulerAngles": np.radians(ANGLES[QUARTERS[None]])}
    path = hdf5(tmp_path / "a.dream3d", {f"Volume/Cells/{name}": value for name, value in cells.items()})
    with pytest.raises(InputError, match="but no grains"):
        read_image(path)
    assert np.array_equal(read_image(path, "Phases").values, 1 + QUARTERS.T % 2)


def test_other_hdf5_files_are_no_scans(tmp_path):
    assert not is_raw_scan(hdf5(tmp_path / "a.h5", {"labels": QUARTERS}))
    with pytest.raises(InputError, match="no scan with Euler angles"):
        read_image(hdf5(tmp_path / "a.h5oina", {"1/EDS/Data/X": np.zeros(4)}))


@pytest.mark.parametrize(
    ("frame", "direction"), [(None, [1, 0]), ("x-up", [0, 1]), ("x-left", [-1, 0]), ("x-down", [0, -1])]
)
def test_the_frame_turns_the_crystals_into_the_map(frame, direction, save):
    """The first grain's c axis lies along the first axis of the Euler angles' frame."""
    angles = np.vstack([[90, 90, 0], ANGLES[1:]])[quarters(square())]
    orientations = found(save("a.ang", ang(square(), angles)), euler_frame=frame)[1]
    c = Rotation.from_euler("ZXZ", orientations.euler_angles[0], degrees=True).apply([0, 0, 1])
    assert c == pytest.approx([*direction, 0], abs=1e-5)
