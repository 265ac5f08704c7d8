"""A resume notices a change in any file that an input pulls in."""

import json
import shutil

import h5py
import meshio
import numpy as np
import pytest
import tifffile
from support import on_root

from bigrid_hpc import InputError, load_case, run
from bigrid_hpc.grids.reading import read_mesh
from bigrid_hpc.images.formats import read_image
from bigrid_hpc.runs.provenance import check_same_problem, provenance

pytestmark = pytest.mark.mpi
CASE = {"model": {"epsilon": 1}, "time": {"end": 0.01, "step": 0.01}}
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])


def corners(size):
    return size * np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])


def labels(size):
    return np.where(np.arange(8) < size + 2, 1, 2).astype(np.uint8) * np.ones((8, 1), np.uint8)


# Each of these writes a main file that does not depend on `size`, and a part that does. It returns both names.
def abaqus(place, size):
    (place / "a.inp").write_text("*Include, input=b.inp\n*Element, type=CPS3\n1, 1, 2, 3\n2, 1, 3, 4\n")
    (place / "b.inp").write_text("*Node, input=c.txt\n")
    (place / "c.txt").write_text("".join(f"{n}, {x}, {y}\n" for n, (x, y, _) in enumerate(corners(size), 1)))
    return "a.inp", "c.txt"


def pvtu(place, size):
    meshio.write_points_cells(place / "b.vtu", corners(size), {"triangle": TRIANGLES})
    (place / "a.pvtu").write_text('<VTKFile><PUnstructuredGrid><Piece Source="b.vtu"/></PUnstructuredGrid></VTKFile>')
    return "a.pvtu", "b.vtu"


def xdmf(place, size):
    meshio.write_points_cells(place / "a.xdmf", corners(size), {"triangle": TRIANGLES})
    return "a.xdmf", "a.h5"


def tesr(place, size):
    head = "***tesr\n **format\n 2.2\n **general\n 2\n 8 8\n 1 1\n"
    (place / "a.tesr").write_text(head + " **data\n binary8\n *file b.raw\n***end\n")
    labels(size).tofile(place / "b.raw")
    return "a.tesr", "b.raw"


def virtual_hdf5(place, size):
    layout = h5py.VirtualLayout((8, 8), np.uint8)
    layout[:] = h5py.VirtualSource("b.h5", "link", (8, 8))
    with h5py.File(place / "a.h5", "w") as a, h5py.File(place / "b.h5", "w") as b, h5py.File(place / "c.h5", "w") as c:
        a.create_virtual_dataset("grains", layout)
        b["link"] = h5py.ExternalLink("c.h5", "values")
        c["values"] = labels(size)
    return "a.h5", "c.h5"


def ome_tiff(place, size):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{name}.ome.tif">urn:uuid:{name}</UUID></TiffData>'
        for z, name in enumerate("ab")
    )
    for name, plane in (("a", labels(1)), ("b", labels(size))):
        text = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{name}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="8" '
            f'SizeZ="2" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(place / f"{name}.ome.tif", plane, description=text, metadata=None)
    return "a.ome.tif", "b.ome.tif"


@pytest.mark.parametrize("write", [abaqus, pvtu, xdmf, tesr, virtual_hdf5, ome_tiff])
def test_a_changed_part_is_named_and_a_moved_one_is_not(write, tmp_path):
    is_mesh = write in (abaqus, pvtu, xdmf)

    def read(path):
        return read_mesh(path).part.coordinates if is_mesh else read_image(path).values

    def record(path):
        keys = {"mesh.file": path, "initial.u": "x"} if is_mesh else {"grains.image": path, "mesh.shape": "rectangle"}
        keys |= {"mesh.shape": "box"} if write is ome_tiff else {}
        return json.loads(json.dumps(provenance(load_case(CASE, keys))))

    (first := tmp_path / "first").mkdir()
    main, part = write(first, 1)
    old, values = record(first / main), read(first / main)
    moved = first.rename(tmp_path / "moved")
    check_same_problem(old, record(moved / main), tmp_path)

    write(tmp_path, 2)
    shutil.copy(tmp_path / part, moved)
    assert not np.array_equal(read(moved / main), values)
    with pytest.raises(InputError, match=f"has changed, in {part}"):
        check_same_problem(old, record(moved / main), tmp_path)
    del old["included"]  # as release 0.3 wrote it
    check_same_problem(old, record(moved / main), tmp_path)


def test_a_run_goes_on_only_with_the_parts_that_it_began_with(folder, comm):
    main, _ = on_root(comm, lambda: tesr(folder, 1))
    case = load_case(CASE, {"grains.image": folder / main, "model.epsilon": 0.5})
    run(case, folder / "run")
    on_root(comm, lambda: tesr(folder, 2))
    with pytest.raises(InputError, match="the content of grains.image has changed, in b.raw"):
        run(case, folder / "run", resume=True)
    on_root(comm, lambda: tesr(folder, 1))
    assert run(case, folder / "run", resume=True)["resumed_from_step"] == 1
