"""The figures of a scaling study, from its runs' summaries: one row for each rank count."""

import statistics
from collections.abc import Sequence

from ...json_types import JsonDict

_HOUR = 3600


def timing_row(repeats: Sequence[JsonDict], base: Sequence[JsonDict]) -> JsonDict:
    """A row of scaling.csv. `base` are the repeats on the fewest ranks. Times are medians over the repeats."""
    first = repeats[0]
    ranks = first["ranks"]
    steps = first["last"]["step"]
    times = [run["seconds"]["per_step"] for run in repeats]
    per_step = statistics.median(times)
    speedup = _throughput(repeats) / _throughput(base) if _is_timed(repeats) and _is_timed(base) else None
    # New columns go last, for those who read the file by position.
    return {
        "ranks": ranks,
        "nodes": max(run["nodes"] for run in repeats),
        "unknowns": first["unknowns"]["fine"],
        "seconds_per_step": per_step,
        "speedup": speedup,
        "efficiency": speedup and speedup * base[0]["ranks"] / ranks,
        "fine_iterations": first["work"]["fine_iterations"] / steps,
        "coarse_iterations": first["work"]["coarse_iterations"] / steps,
        "load_imbalance": first["load_imbalance"],
        "memory_mb": round(max(run["peak_memory_bytes"]["total"] for run in repeats) / 1e6),
        "largest_rank_mb": round(max(run["peak_memory_bytes"]["largest_rank"] for run in repeats) / 1e6),
        "oversubscribed": not _is_timed(repeats),
        "energy": first["last"]["energy"],
        **{
            f"seconds_{name}": statistics.median(run["seconds_by_phase"].get(name, 0.0) for run in repeats)
            for name in base[0]["seconds_by_phase"]
        },
        "repeats": len(repeats),
        "fastest": min(times),
        "slowest": max(times),
        "spread": (max(times) - min(times)) / per_step if len(repeats) > 1 else None,
        "unknowns_per_rank": round(first["unknowns"]["fine"] / ranks),
        "stages": first["work"].get("stages", 0) / steps,
        "core_hours": statistics.median(map(core_hours, repeats)) if _is_timed(repeats) else None,
        "core_hours_per_1000_steps": 1000 * ranks * per_step / _HOUR if _is_timed(repeats) else None,
    }


def core_hours(summary: JsonDict) -> float:
    """Of a whole run, with its set-up."""
    return summary["ranks"] * summary["seconds"]["total"] / _HOUR


def _is_timed(repeats: Sequence[JsonDict]) -> bool:
    return not any(run["oversubscribed"] for run in repeats)


def _throughput(repeats: Sequence[JsonDict]) -> float:
    """A weak study's sizes are only roughly proportional to its ranks, so count the unknowns."""
    return repeats[0]["unknowns"]["fine"] / statistics.median(run["seconds"]["per_step"] for run in repeats)
