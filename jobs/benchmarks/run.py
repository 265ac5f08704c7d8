"""Runs the benchmarks of docs/performance.md, each into results/benchmarks/NAME/report.md.

usage: python jobs/benchmarks/run.py [NAME...]
"""

import sys

import growth
import kernels
import launch
import polycrystals
import race
import seeds
import speed
import two_grids

from bigrid_hpc.studies.report import Report

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(race.tiles, kernels.kernel, speed.peers, speed.paper),
        *(two_grids.plate, two_grids.bracket, two_grids.long_steps, two_grids.levels, two_grids.first_release),
        *(growth.size, growth.ranks, growth.iterations, growth.supermesh, growth.communication, growth.endurance),
        *(polycrystals.grain_scaling, polycrystals.many_grains, polycrystals.unequal_grains),
        seeds.seeds_over_time,
    )
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
for name in sys.argv[1:] or BENCHMARKS:
    report = Report(launch.RESULTS / name, name)
    report.text(BENCHMARKS[name].__doc__ or "")
    BENCHMARKS[name](report)
