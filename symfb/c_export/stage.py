"""One kernel as C: a stage with its filter and limits, or the plain product of an effect."""

from string import Template
from typing import NamedTuple

import numpy as np

from symfb.c_export import templates
from symfb.c_export.operations import Functions
from symfb.c_export.passes import Statements
from symfb.c_export.syntax import number, numbers
from symfb.gain import Gain
from symfb.kernel.law import Law, law_of, law_settings
from symfb.kernel.plan import Plan, plan_step
from symfb.kernel.precision import Precision
from symfb.kernel.processor import Processor
from symfb.kernel.projection import projection
from symfb.limits import inverse_metric
from symfb.stage import Stage

Fields = dict[str, str]


class Code(NamedTuple):
    state_type: str
    definitions: str
    plan: Plan


class Writer:
    """`functions` collects the operations of all the kernels in one file."""

    def __init__(self, lanes: int, precision: Precision, *, limits: bool) -> None:
        self.lanes, self.precision, self.limits = lanes, precision, limits
        self.functions = Functions(lanes, precision)

    def stage(self, stage: Stage, gain: Gain, names: Fields) -> Code:
        """A stage, with this gain in the place of its own."""
        loop, own = stage.loop, names["own"]
        plan = self.plan(gain, law := law_of(loop, bounds=self.limits, feeds=False))
        program, passes = plan.program, Statements(plan, loop.whole_delay, own)
        used, slots = len(plan.correctors), program.corrections.length
        places = {
            **program.arrays,
            "room": plan.variables(loop.whole_delay) + self.limits * used * slots,
            "used": used,
            "readings": program.readings.start,
            "reading_slots": program.readings.length,
            "slots": slots,
            "delay_line": program.delay_line,
            "output": program.output.start,
        }
        fields = names | {key: str(place) for key, place in places.items()}
        fields |= self.product(plan, own) | {
            "settings": "\n".join(
                f"static const real {own}{name} = {number(value, self.precision)};"
                for name, value in law_settings(loop, gain.matrix(), self.precision).items()
            ),
            "variable_settings": ", ".join(law.variables),
            "in_use": numbers(plan.correctors),
            "resets": self.functions.calls(program.resets, own, "kicks"),
            **{
                part: passes.code(getattr(law, part)) for part in ("step", "coast", "rest", "start")
            },
            "limits_definitions": "",
        }
        if self.limits:
            inverse = np.pad(inverse_metric(stage), ((0, 0), (0, slots - used)))
            fields["limits_definitions"] = Template(templates.LIMITS_DEFINITIONS).substitute(
                fields,
                inverse=numbers(inverse, self.precision),
                projection=passes.code(projection()),
            )
        texts = (Template(text).substitute(fields) for text in (templates.STATE, templates.STAGE))
        return Code(next(texts), next(texts), plan)

    def product(self, plan: Plan, own: str) -> Fields:
        program, calls = plan.program, self.functions.calls
        return {
            "coefficients": numbers(plan.constants, self.precision),
            "reads": calls(program.reads, own, "orbit_error"),
            "gain": calls(program.gain, own),
            "writes": calls(program.writes, own),
        }

    def plan(self, gain: Gain, law: Law) -> Plan:
        """The target's speed is unknown, so the structure stays unless dense takes less room."""
        # Only AVX-512 has vectors of 64 bytes, and it has twice the registers.
        registers = 32 if self.lanes * self.precision.dtype.itemsize == 64 else 16
        target = Processor("", "", self.lanes, registers)
        plans = (plan_step(gain, law, (one,), target, self.precision) for one in ("dense", "fused"))
        return min(plans, key=lambda plan: plan.program.constants)
