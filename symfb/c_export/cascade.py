"""A `Cascade` as C: the public functions, which call each stage's own."""

from collections.abc import Iterator
from string import Template

from symfb.c_export import cascade_templates as templates
from symfb.c_export.stage import Fields, Writer
from symfb.c_export.syntax import block, for_loop, indented, number
from symfb.design import Design
from symfb.gain import Gain
from symfb.kernel.cascade import RF_FLAGS, ROOM_FOR_FIELDS, Cascade, plan_cascade
from symfb.kernel.law import law_of

# The public functions that only pass their arguments on. An array starts at each stage's part.
_PASSED_ON = {
    "init": "",
    "set_limits": ", kick_limit, step_limit",
    "set_step_limits": ", step_limits + {first}",
    "set_operating_point": ", kicks + {first}",
    "reset": ", kicks + {first}",
    "set_corrector_limits": ", low + {first}, high + {first}",
    "at_limit": ", sides + {first}",
}


def cascade_fields(design: Design, writer: Writer, names: Fields) -> Fields:
    """`state_type`, `stage_declarations` and `definitions`, for the files' templates."""
    cascade, gains = plan_cascade(design.stages, writer.lanes, writer.precision)
    stages = [
        _Stage(design, index, cascade, writer, names, *gain) for index, gain in enumerate(gains)
    ]
    lines = {
        function: [stage.call(function, arguments) for stage in stages]
        for function, arguments in _PASSED_ON.items()
    }
    lines["init"] += [line for stage in stages for line in stage.clear_effect()]
    lines["step"] = [
        line
        for stage, above in zip(stages, [None, *stages], strict=False)
        for line in stage.step(above)
    ]
    for part in ("collect", "close", "skip", "members"):
        lines[part] = [line for stage in stages for line in getattr(stage, part)()]
    least = min(writer.precision.reading_limit(gain.own.matrix()) for gain in gains)
    fields = names | {key: "\n".join(indented(text)) for key, text in lines.items()}
    fields |= {
        "count": str(len(stages)),
        "macros": "".join(stage.macros() for stage in stages),
        "stage_types": "\n".join(stage.code.state_type for stage in stages),
        "room": str(cascade.variables),
        "rf_flags": str(RF_FLAGS),
        "reads": writer.functions.calls(cascade.reads, "", "orbit_error"),
        "orbit": str(cascade.orbit.start),
        "reading_limit": number(least / ROOM_FOR_FIELDS, writer.precision),
        "largest_kick": number(writer.precision.largest_kick, writer.precision),
        "longest": str(cascade.members[-1].period),
    }
    public = Template(templates.DEFINITIONS + templates.LIMITS * writer.limits).substitute(fields)
    return {
        "state_type": Template(templates.STATE).substitute(fields),
        "stage_declarations": Template(templates.DECLARATIONS).substitute(fields),
        "definitions": "\n".join([*(stage.definitions for stage in stages), public]),
    }


class _Stage:
    """One stage's lines in each public function."""

    def __init__(
        self,
        design: Design,
        index: int,
        cascade: Cascade,
        writer: Writer,
        names: Fields,
        gain: Gain,
        effect: Gain | None,
    ) -> None:
        self._index, self._member, self._bpms = index, cascade.members[index], cascade.bpms
        self._loop, self._label = design.stages[index].loop, design.actuators.stage_names[index]
        self._name, self._first = (
            f"{names['name']}_{self._label}_stage",
            design.actuators.spans[index].start,
        )
        self._state, self._real = f"state->{self._label}", names["real"]
        own = {"name": self._name, "NAME": self._name.upper(), "own": f"{self._label}_"}
        self.code = writer.stage(design.stages[index], gain, names | own | {"static": "static "})
        self._program, self.definitions = self.code.plan.program, self.code.definitions
        self._effect = writer.plan(effect, law_of(None)) if effect else None
        if self._effect:
            program, prefix = self._effect.program, f"{self._label}_effect_"
            fields = writer.product(self._effect, prefix) | {"own": prefix}
            places = {"slots": program.corrections.length, **program.arrays}
            self.definitions += "\n" + Template(templates.EFFECT).substitute(fields, **places)

    def macros(self) -> str:
        values = {
            "": self._index,
            "_FIRST": self._first,
            "_CORRECTORS": self._member.kicks.length,
            "_SAMPLE_HZ": self._loop.sample_hz,
            "_DELAY": self._loop.delay,
        }
        return "".join(
            f"#define {self._name.upper()}{key} {one!r}\n" for key, one in values.items()
        )

    def members(self) -> Iterator[str]:
        yield f"{self._name}_state {self._label};"
        if self._effect:
            yield f"{self._real} {self._label}_effect[{self._effect.variables(0)}];"

    def call(self, function: str, arguments: str = "") -> str:
        return f"{self._name}_{function}(&{self._state}{arguments.format(first=self._first)});"

    def clear_effect(self) -> Iterator[str]:
        if self._effect:
            yield from for_loop("i", self._effect.variables(0), [f"{self._state}_effect[i] = 0;"])

    def collect(self) -> Iterator[str]:
        kick = f"{self._state}.work[{self._program.output.start} + i]"
        yield from for_loop("i", self._member.kicks.length, [f"kicks[{self._first} + i] = {kick};"])

    def close(self) -> Iterator[str]:
        slots = self._program.corrections.length
        point = f"{self._state}.work[{self._program.arrays['operating_point']} + i]"
        kick = f"{self._state}.work[{self._program.arrays['kick']} + i]"
        room = f"state->work[{self._member.fields.start} + i]"  # It is filled anew before each use.
        body = [
            *for_loop("i", slots, [f"{room} = {point} - {kick};"]),
            self.call("reset", ", kicks + {first}"),
            *for_loop("i", slots, [f"{point} += {room};"]),
        ]
        yield from block(f"if (stage == {self._index}) ", body)

    def skip(self) -> Iterator[str]:
        yield f"if (state->frame % {self._member.period} == 0) {self.call('skip')}"

    def step(self, above: "_Stage | None") -> Iterator[str]:
        member, closed = self._member, f"state->closed[{self._index}]"
        advance = self.call("step", f", work + {member.reading}, work + {member.kicks.start}")
        body = [*(above._hand_down(member.reading) if above else ())]
        body += [f"if ({closed}) {advance}", f"else {self.call('skip')}"]
        yield from block(f"if (state->frame % {member.period} == 0) ", body)
        yield from self.collect()
        weight = f"{RF_FLAGS} * " if member.is_rf else ""
        yield f"if ({closed}) state->limited |= {weight}{self._state}.limited;"

    def _hand_down(self, reading: int) -> Iterator[str]:
        member, arrays = self._member, self._program.arrays
        model, point = (
            f"{self._state}.work[{arrays[one]} + i]" for one in ("model", "operating_point")
        )
        field = f"state->closed[{self._index}] ? {model} - {point} : 0"
        fields = member.fields
        yield from for_loop("i", fields.length, [f"work[{fields.start} + i] = {field};"])
        if self._effect:
            effect, start = f"{self._state}_effect", self._effect.program.output.start
            yield f"{self._label}_effect_product({effect}, work + {fields.start});"
            less = f"work[{member.reading} + i] - {effect}[{start} + i]"
            yield from for_loop("i", self._bpms, [f"work[{reading} + i] = {less};"])
