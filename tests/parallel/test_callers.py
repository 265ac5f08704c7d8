"""What a calling program brings: its messages, its communicators and NumPy's numbers."""

import contextlib

import firedrake
import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from support import on_root

import bigrid_hpc

pytestmark = pytest.mark.mpi
UNIFORM = {
    "model": {"epsilon": 1},
    "mesh": {"cells": 4},
    "initial": {"u": 0.5},
    "time": {"end": 0.1, "step": 0.05},
    "output": {"fields": False, "checkpoints": False},
}


def by_the_ode(time):
    """From u = 0.5, with ε = 1."""
    return (1 + 3 * np.exp(-2 * time)) ** -0.5


@contextlib.contextmanager
def sends_under_way(comm):
    tags = (0, 1, 77)
    sends = [comm.isend(("note", tag), rank, tag) for rank in range(comm.size) for tag in tags]
    yield
    assert all(comm.recv(source=rank, tag=tag) == ("note", tag) for rank in range(comm.size) for tag in tags)
    MPI.Request.waitall(sends)


@contextlib.contextmanager
def receive_under_way(comm):
    """It would take any message at all."""
    receive = comm.irecv()
    yield
    comm.send("note", (comm.rank + 1) % comm.size)
    assert receive.wait() == "note"


@pytest.mark.parametrize("messages", [sends_under_way, receive_under_way])
def test_the_callers_messages_are_left_alone(messages, comm, folder):
    labels = np.repeat([[1] * 100 + [2] * 200], 150, axis=0)  # rank 0 deals an image out in bricks
    on_root(comm, lambda: np.save(folder / "labels.npy", labels))
    grains = {"image": str(folder / "labels.npy")}
    case = {"model": {"epsilon": 0.05}, "mesh": {"size": [1, 1]}, "grains": grains, "time": {"end": 1e-4}}
    coarse, fine = (firedrake.FunctionSpace(firedrake.UnitSquareMesh(n, n), "CG", 2) for n in (5, 16))
    with messages(comm):
        bigrid_hpc.run(case, folder / "run")
        simulation = bigrid_hpc.Simulation(bigrid_hpc.GrainGrowth(0.05), fine, grains)
        simulation.advance()
        for table in (simulation.grains(), bigrid_hpc.read_grains(folder / "run")):
            assert table["volume"][-2:] == pytest.approx([1 / 3, 2 / 3], abs=0.01)

        simulation = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(1), fine, 0, coarse=coarse, step=0.01)
        simulation.u = 0.5
        bigrid_hpc.save_checkpoint(simulation, folder / "state.h5")
        bigrid_hpc.load_checkpoint(simulation, folder / "state.h5")
        simulation.advance()
        restricted = bigrid_hpc.Supermesh(coarse, fine).restrict(simulation.u)
        assert restricted.dat.data_ro == pytest.approx(by_the_ode(0.01), abs=1e-4)


def open_communicators():
    """MPI gives each new communicator the lowest free handle."""
    probes = [MPI.COMM_SELF.Dup() for _ in range(100)]
    highest = max(probe.py2f() for probe in probes)
    for probe in probes:
        probe.Free()
    return highest - 100


@pytest.mark.parametrize("is_new", [False, True], ids=["on one communicator", "each on its own"])
def test_many_runs_leave_no_communicators(is_new, comm, folder):
    counts = []
    for _ in range(4):
        given = comm.Dup() if is_new else comm
        summary = bigrid_hpc.run(UNIFORM, folder, overwrite=True, comm=given)
        if is_new:
            given.Free()
        counts.append(open_communicators())
    assert summary["last"]["mean"] == pytest.approx(by_the_ode(0.1), abs=1e-3)
    assert counts[-1] <= counts[1]


def test_petscs_communicator_serves_and_a_null_one_is_refused(folder):
    summary = bigrid_hpc.run(UNIFORM, folder, comm=PETSc.COMM_WORLD, walltime=np.float32(600))
    assert summary["status"] == "finished"
    with pytest.raises(bigrid_hpc.InputError, match="no communicator that holds this rank"):
        bigrid_hpc.run(UNIFORM, folder, comm=MPI.COMM_NULL)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [("initial.noise", 1e11, "far beyond the wells"), ("coarse.cells", 10**6, "the coarse grid is too large")],
)
def test_absurd_values_are_refused_before_a_step(key, value, cause, folder):
    with pytest.raises(bigrid_hpc.InputError, match=cause):
        bigrid_hpc.run(bigrid_hpc.load_case(UNIFORM, {key: value}), folder)


def test_numpy_serves_for_every_argument(folder):
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(4, 4), "CG", 2)

    def last_record(whole, real, sequence):
        model = bigrid_hpc.AllenCahn(
            real(0.3),
            mobility=whole(2),
            source=real(0.1),
            boundary={whole(1): real(0.7)},
            wells=sequence([-1, 1]),
            contact_angle={whole(2): whole(60)},
        )
        simulation = bigrid_hpc.Simulation(
            model,
            space,
            sequence(0.2),
            step=real(0.125),
            stabilization=whole(1),
            noise=real(0.01),
            seed=whole(3),
            solver={"max_iterations": whole(50)},
            options={"fine_ksp_max_it": whole(99)},
            nucleation={"seeds": [{"at": sequence([0.5, 0.5]), "radius": real(0.4)}]},
        )
        simulation.advance(real(0.0625))
        bigrid_hpc.save_checkpoint(simulation, folder / "state.h5")
        *_, last = simulation.steps(whole(1))
        bigrid_hpc.save_checkpoint(simulation, folder / "state.h5")
        return last

    assert last_record(np.int32, np.float32, np.array) == last_record(int, float, lambda values: values)


def test_the_mobility_of_grains_may_be_ufl():
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(8, 8, quadrilateral=True), "CG", 3)
    points = {"points": np.array([[0.2, 0.2], [0.8, 0.3], [0.4, 0.8]], np.float32)}
    energies = [
        bigrid_hpc.Simulation(bigrid_hpc.GrainGrowth(0.06, mobility=mobility), space, points, step=step)
        .advance()
        .energy
        for mobility, step in ((firedrake.Constant(2), 5e-4), (1, 1e-3))
    ]
    assert energies[0] == pytest.approx(energies[1], rel=1e-6)
