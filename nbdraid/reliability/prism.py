"""Write a model in the PRISM language, which PRISM and Storm read.

Each chain is written as solved, after symmetry reduction, with rates that read back exactly.
"""

import math

from nbdraid.reliability.chain import Chain
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.solution import Model

MODULES_MAX = 64


def to_prism(model: Model) -> str:
    modules = sum(copies for _, copies in model.parts)
    if modules > MODULES_MAX:
        raise TooLargeError(
            f"its export would have {modules:,} modules; the limit is {MODULES_MAX}",
            "export fewer --groups; the survival of k groups is that of one to the power k",
        )
    chains = [chain for chain, copies in model.parts for _ in range(copies)]
    lines = [
        "// Written by nbdraid. Rates are per hour.",
        '//   mean time to data loss:  R{"hours"}=? [ F "loss" ]',
        '//   loss within one year:    P=? [ F<=8760 "loss" ]',
        *(f"// Note: {note}." for note in model.approximations),
    ]
    if model.start_hazard:
        lines.append(
            f"// Data is lost at time 0 with probability {-math.expm1(-model.start_hazard)!r}."
            " This model is the other case."
        )
    lost = " | ".join(f"s{index}={len(chain)}" for index, chain in enumerate(chains))
    lines += ["ctmc", "", f"formula lost = {lost};", 'label "loss" = lost;', ""]
    for index, chain in enumerate(chains):
        lines += _module(index, chain)
    lines += ['rewards "hours"', "  !lost : 1;", "endrewards", ""]
    return "\n".join(lines)


def _module(index: int, chain: Chain) -> list[str]:
    name, loss = f"s{index}", len(chain)
    lines = [f"module part{index}", f"  {name} : [0..{loss}] init 0;"]
    for state, row in enumerate(chain.rates):
        moves = {**row, loss: chain.loss_rates[state]}
        updates = [f"{rate!r}:({name}'={target})" for target, rate in moves.items() if rate]
        lines.append(f"  [] !lost & {name}={state} -> {' + '.join(updates)};")
    return [*lines, f"  [] {name}={loss} -> 1:true;", "endmodule", ""]
