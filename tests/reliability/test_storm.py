"""Storm, a separate model checker, reads what we export and must reach our answers."""

from fractions import Fraction

import pytest
import stormpy

from nbdraid.reliability import paper
from nbdraid.reliability.disk import BurnIn, DiskModel, Weibull
from nbdraid.reliability.limits import TooLargeError
from nbdraid.reliability.prism import to_prism
from nbdraid.reliability.redundancy import Redundancy
from nbdraid.reliability.scenario import Scenario, build_model
from nbdraid.reliability.solution import Model, Solution
from tests.reliability.oracle import YEAR, close, layout_of

PLAIN = DiskModel(Weibull(1, 10**6), Weibull(1, 8))
WORN = DiskModel(
    Weibull(1, 10**5), Weibull(1, 30), 1e-4, Weibull(1, 50), hard_errors_per_read=0.004
)
FARM = DiskModel(BurnIn(1e-4, 1e-5, 1 / 3000, 1 / 40000), Weibull(1, 30))


def of_level(level, members, disk, **more):
    return build_model(Scenario(Redundancy.of_layout(layout_of(level, members)), disk, **more))


MODELS = {
    "raid0": lambda: of_level("0", 4, PLAIN),
    "raid5": lambda: of_level("5", 4, PLAIN),
    "stiff": lambda: build_model(Scenario(Redundancy.any_of(20, 4), PLAIN, serial_repair=True)),
    "raid6 with bad sectors": lambda: of_level("6", 8, WORN),
    "degraded raid10": lambda: of_level("10", 8, PLAIN, down=frozenset({1, 2})),
    "groups": lambda: of_level("5", 3, WORN, groups=2),
    "farm": lambda: of_level("5", 10, FARM),
    "table 1": lambda: Model.of(paper.sspiral_listing()),
    "figure 3b": lambda: Model.of(paper.sspiral_latent()),
    "weibull": lambda: Model.of(paper.weibull_group(2, 1)),
}


def ask_storm(path, question, build=stormpy.build_model):
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties(question, program)
    model = build(program, properties)
    return stormpy.model_checking(model, properties[0])[model.initial_states[0]]


@pytest.mark.parametrize("name", MODELS)
def test_storm_agrees_on_exported_models(name, tmp_path):
    model = MODELS[name]()
    path = tmp_path / "model.prism"
    path.write_text(to_prism(model))
    solution = Solution(model)
    mean = ask_storm(path, 'R{"hours"}=? [ F "loss" ]', stormpy.build_model[stormpy.Rational])
    assert close(solution.mttdl_hours, Fraction(str(mean).split()[0]))  # its bounds follow
    assert close(solution.loss_probability(YEAR), ask_storm(path, 'P=? [ F<=8760 "loss" ]'))


def test_storm_agrees_on_figure_3b_without_symmetry_reduction(tmp_path):
    disks = ("a", "b", "c", "ab", "bc", "ca")
    down = "+".join(f"floor({disk}/2)" for disk in disks)
    lines = [
        "ctmc",
        "formula lost = unread | a+b+c>4 | a+ab+ca>4 | b+ab+bc>4 | c+ca+bc>4;",
        f"formula running = !lost & {down}<4;",
        "module array",
        "unread : bool init false;",
        *(f"{disk} : [0..2] init 0;" for disk in disks),
    ]
    for disk in disks:
        lines += [
            f"[] running & {disk}<2 -> 0.00001:({disk}'=2);",
            f"[] running & {disk}=0 -> 0.0001:({disk}'=1);",
            f"[] running & {disk}=1 -> 0.02:({disk}'=0);",
            f"[] !lost & {disk}=2 -> 0.992/30:({disk}'=0) + 0.008/30:(unread'=true);",
        ]
    path = tmp_path / "full.prism"
    path.write_text("\n".join([*lines, "endmodule", 'label "loss" = lost;']))
    assert close(paper.figure_3b()[0].ours, ask_storm(path, 'P=? [ F<=8760 "loss" ]'))


def test_an_export_of_very_many_groups_is_refused():
    with pytest.raises(TooLargeError, match="fewer --groups"):
        to_prism(of_level("5", 4, PLAIN, groups=1000))
