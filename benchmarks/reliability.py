"""Time the reliability calculator on the paper's largest models.

Each time covers building the model and solving it; importing NumPy and SciPy is not counted.
Exits 1 if a case misses its target.
"""

import os
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import nbdraid.reliability.sparse  # noqa: F401
from nbdraid.reliability import paper
from nbdraid.reliability.disk import BurnIn, DiskModel, Weibull
from nbdraid.reliability.limits import HOURS_PER_YEAR
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.simulate import simulate
from nbdraid.reliability.solution import Model, Solution

# The paper prints no rates for its farms. These are examples; the chain is the same size.
FARM_DISK = DiskModel(BurnIn(1 / 50_000, 1 / 150_000, 1 / 3_000, 1 / 40_000), Weibull(1, 30))


def figure_3b() -> str:
    return f"P(100 years) = {paper.figure_3b()[-1].ours:.6f}"


def solved(model: Model) -> str:
    solution = Solution(model)
    chance = solution.loss_probability(5 * HOURS_PER_YEAR)
    return f"{model.states:,} states, MTTDL {solution.mttdl_hours:,.0f} h, P(5 years) {chance:.4g}"


def farm() -> str:
    return solved(build_model(Scenario(Redundancy.any_of(2000, 1), FARM_DISK)))


def weibull_raid5() -> str:
    return solved(Model.of(paper.weibull_group(10, 1)))


def seven_groups() -> str:
    disk = DiskModel(FARM_DISK.life, FARM_DISK.repair, hard_errors_per_read=500 * 8e-6)
    return solved(build_model(Scenario(Redundancy.any_of(10, 1), disk, groups=7)))


def simulated_raid6() -> str:
    scenario = Scenario(Redundancy.any_of(8, 2), paper.FIELD_DISK)
    [found] = simulate(scenario, [10 * HOURS_PER_YEAR], runs=100_000, seed=0, count_events=True)
    plain_runs = found.mean / found.standard_error**2
    return (
        f"{found.mean:.3g} ± {found.standard_error / found.mean:.1%}, "
        f"which takes {plain_runs:.1e} plain runs"
    )


# Name, function, target seconds, and the seconds that the paper reports on a 2 GHz Opteron.
CASES = (
    ("Figure 3(b), 100 points", figure_3b, 2, 16_041),
    ("Farm of 2,000 disks", farm, 1, 24),
    ("Weibull RAID 5, 10 disks", weibull_raid5, 20, 25_090),
    ("7 groups of 10 disks", seven_groups, None, 154_405),
    ("Weibull RAID 6, simulated", simulated_raid6, None, None),
)


def main() -> int:
    print(f"{'case':27}{'seconds':>8}{'CPU':>7}{'target':>8}{'paper':>8}  result")
    missed = False
    for name, run, target_seconds, paper_seconds in CASES:
        wall, cpu = time.perf_counter(), time.process_time()
        result = run()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        limits = f"{target_seconds or '-':>8}{paper_seconds or '-':>8}"
        print(f"{name:27}{wall:8.2f}{cpu:7.2f}{limits}  {result}")
        missed |= target_seconds is not None and wall >= target_seconds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
