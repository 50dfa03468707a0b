"""A chain's mean time to data loss, by whichever solver suits its size."""

from nbdraid.reliability.chain import Chain, mean_hours_by_elimination
from nbdraid.reliability.limits import analysis_extra

ELIMINATION_STEPS_MAX = 50_000_000


def mean_hours_to_loss(chain: Chain) -> float:
    bandwidth = max(
        (abs(target - source) for source, row in enumerate(chain.rates) for target in row),
        default=0,
    )
    if len(chain) * bandwidth**2 <= ELIMINATION_STEPS_MAX:
        return mean_hours_by_elimination(chain)
    with analysis_extra(f"a model of {len(chain):,} states"):
        from nbdraid.reliability.sparse import mean_hours_by_renewal
    return mean_hours_by_renewal(chain)
