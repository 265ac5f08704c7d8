"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = " PETSc options go after --." if message.startswith("unrecognized") else ""
        if self.prog.endswith("scaling") and message.endswith("CASE"):
            hint = " Put it before --ranks, which takes all the words that follow."
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")


def parse(arguments: list[str]) -> argparse.Namespace:
    """Whatever follows `--` is PETSc's."""
    split = arguments.index("--") if "--" in arguments else len(arguments)
    parsed = _parser().parse_args(arguments[:split] or ["--help"])
    parsed.petsc = arguments[split + 1 :]
    return parsed


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bigrid",
        description="An MPI-parallel bi-grid solver for the Allen-Cahn equation.",
        epilog="Start with: mpirun -n 2 bigrid run circle. "
        "Exit codes: 0 finished, 2 bad input, 3 failed, 75 stopped early with a checkpoint.",
    )
    parser.add_argument("--version", action="version", version=f"bigrid-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, case: str | None = None, out: str | None = None) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if case:
            added.add_argument("case", metavar="CASE", help=case)
            added.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE",
                help="change a case key, such as model.epsilon=0.02; an empty value removes it",
            )  # fmt: skip
        if out:
            added.add_argument("--out", type=Path, metavar="DIR", help=f"where results go (default: {out})")
        return added

    case = "a TOML file, or the name of a built-in case"
    run = command("run", "solve a case; PETSc options go after --", case, "results/CASE")
    run.add_argument("--resume", action="store_true", help="go on from the last checkpoint, if there is one")
    run.add_argument("--overwrite", action="store_true", help="replace the run that is in the folder")
    run.add_argument("--walltime", metavar="TIME", help="checkpoint and stop within this time (default: SLURM's limit)")

    command("examples", "list the built-in cases, or print one").add_argument("name", nargs="?", metavar="NAME")
    command("check", "validate a case and show its size, without solving", case)

    plot = command("plot", "draw one run, or several side by side", out="DIR/plots")
    plot.add_argument("folders", nargs="+", type=Path, metavar="DIR")
    plot.add_argument("--slice", metavar="AXIS=VALUE", help="the plane shown of a 3D field (default: the middle in z)")
    plot.add_argument("--no-animation", action="store_true", help="skip the animation")
    plot.add_argument(
        "--direction", metavar="AXIS", help="of the sample, for the colours of orientations: x, y, z (default) or 1,1,0"
    )

    export = command("export", "write a run's last grains for DAMASK, or for a new run", out="DIR/export")
    export.add_argument("folder", type=Path, metavar="DIR")

    scales = command("scales", "split the initial field into mean and fluctuation", case, "results/CASE-scales")
    scales.add_argument("--modes", type=int, default=100, help="eigenvectors in the spectra (default: 100)")

    scaling = command("scaling", "run, submit or report a scaling study", out="results/CASE-KIND")
    scaling.add_argument("kind", choices=("strong", "weak", "report"))
    scaling.add_argument("case", metavar="CASE", help=f"{case}; for `report`, the study's folder")
    scaling.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a case key")
    scaling.add_argument("--ranks", nargs="+", default=["1", "2"], metavar="N", help="rank counts (default: 1 2)")
    scaling.add_argument("--steps", type=int, default=20, help="fixed steps in each run (default: 20)")
    scaling.add_argument("--repeats", type=int, default=1, metavar="N", help="runs on each rank count (default: 1)")
    scaling.add_argument("--dry-run", action="store_true", help="show the sizes and commands, and start nothing")
    scaling.add_argument(
        "--launcher", metavar="COMMAND", help='starts the ranks (default: "mpirun", or "srun" in jobs)'
    )
    scaling.add_argument("--submit", action="store_true", help="submit a SLURM job for each run, and a report job")
    scaling.add_argument(
        "--sbatch", action="append", default=[], metavar="OPTION", help="for sbatch, such as --sbatch=--time=10"
    )

    study = (
        "paper, grains, recrystallisation, pfhub7, pfhub7b, pfhub7c, pfhub8, pfhub8b, pfhub8c, or a case whose "
        "convergence to measure"
    )
    verify = command("verify", "measure convergence, or rerun published experiments", study, "results/verify-CASE")
    verify.add_argument(
        "--refine", choices=("space", "time", "both"), default="both", help="for a case (default: both)"
    )
    verify.add_argument("--levels", type=int, default=3, help="for a case: runs per refinement series (default: 3)")
    verify.add_argument("--quick", action="store_true", help="for paper, grains and pfhub: smaller, less accurate runs")
    return parser
