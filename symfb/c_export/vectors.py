"""Test vectors from the Python controller, and the C program that checks a build against them."""

import math
from string import Template

import numpy as np

from symfb.arrays import Floats
from symfb.c_export.syntax import number, numbers
from symfb.controller import Controller
from symfb.design import Design
from symfb.kernel.precision import Precision

_PROGRAM = """\
/* Checks a build against symfb's own controller, in double precision. Exits 0 if they agree. */
#include <math.h>
#include <stdio.h>

#include "$header"

typedef ${name}_real real;

/* Set the limits, skip some frames, and step several times with one reading. */
typedef struct {
    real kick_limit;
    int skips, steps, limited;
    real orbit_error[${NAME}_BPMS], kicks[${NAME}_CORRECTORS];
    real step_limits[${NAME}_CORRECTORS], low[${NAME}_CORRECTORS], high[${NAME}_CORRECTORS];
    int at_limit[${NAME}_CORRECTORS];
} stage;

static const real start[${NAME}_CORRECTORS] = $start;

static const stage stages[] = {
$stages
};

static real magnitude(real a) { return a < 0 ? -a : a; }

static int fail(int index, const char *what)
{
    printf("FAILED at stage %d: %s\\n", index, what);
    return 1;
}

int main(void)
{
    static ${name}_state state;
    static real kicks[${NAME}_CORRECTORS], bad[${NAME}_BPMS];
    real worst = 0, peak = 0;
    for (long i = 0; i < ${NAME}_BPMS; ++i) bad[i] = (real)NAN;
    ${name}_init(&state);
    if (${name}_reset(&state, start)) return fail(0, "the first kicks were refused");
    for (int index = 0; index < $count; ++index) {
        const stage *now = &stages[index];
        if (${name}_set_limits(&state, now->kick_limit, ${NAME}_NO_LIMIT)
            || ${name}_set_step_limits(&state, now->step_limits)$set_corrector_limits) {
            return fail(index, "the limits were refused");
        }
        if (!${name}_step(&state, bad, kicks)) return fail(index, "a NaN was accepted");
        for (int i = 0; i < now->skips; ++i) ${name}_skip(&state);
        for (int i = 0; i < now->steps; ++i) {
            if (${name}_step(&state, now->orbit_error, kicks)) return fail(index, "a refusal");
        }
        for (long i = 0; i < ${NAME}_CORRECTORS; ++i) {
            if (magnitude(now->kicks[i]) > peak) peak = magnitude(now->kicks[i]);
        }
        for (long i = 0; i < ${NAME}_CORRECTORS; ++i) {
            const real error = magnitude(kicks[i] - now->kicks[i]) / peak;
            if (!(error <= $tolerance)) return fail(index, "the kicks differ");
            if (error > worst) worst = error;
        }
        if (state.limited != now->limited) return fail(index, "another limit acted");$check_at_limit
    }
    printf("passed: the largest error is %.1e of the largest kick\\n", (double)worst);
    return 0;
}
"""

_WITH_LIMITS = {
    "set_corrector_limits": """
            || ${name}_set_corrector_limits(&state, now->low, now->high)""",
    "check_at_limit": """
        int sides[${NAME}_CORRECTORS];
        ${name}_at_limit(&state, sides);
        for (long i = 0; i < ${NAME}_CORRECTORS; ++i) {
            if (sides[i] != now->at_limit[i]) return fail(index, "another corrector is at a limit");
        }""",
}
_MOST_BOUNDED, _LONGEST_LAP = 3, 3000


def checking_program(
    design: Design, precision: Precision, fields: dict[str, str], *, limits: bool
) -> str:
    """The stages go twice round the delay line, and meet each limit, alone and with others."""
    controller, gain = Controller(design), design.actuators.gain_matrix()
    random, actuators = np.random.default_rng(0), design.actuators
    laps = zip(design.stages, actuators.periods, strict=True)
    lap = min(max((stage.loop.whole_delay + 2) * period for stage, period in laps), _LONGEST_LAP)
    used = np.flatnonzero(actuators.used)
    # Kicks are then of order 1, whatever the units.
    size = 1 / (float(np.linalg.norm(gain, axis=1).max()) or 1)
    start = random.uniform(-1, 1, len(gain)).astype(precision.dtype)
    controller.reset(start)
    stages, free = [], math.inf
    with_limits = [(0, 2, free, free, 0.5), (0, 1, free, 0.01, 0.25)]

    def rounded(values: Floats) -> Floats:
        return precision.rounded_down(np.minimum(values, precision.largest))

    # Each limit is a share of the largest kick so far.
    for skips, steps, kick_share, step_share, own_share in [
        (0, 1, free, free, free),
        (0, lap, free, free, free),
        (2, 1, free, free, free),
        (0, 1, 0.5, free, free),
        (0, 1, free, 0.01, free),
        (1, 1, 0.5, 0.01, free),
        *(with_limits if limits else []),
        (0, lap, free, free, free),
    ]:
        sizes = np.abs(controller.kicks[used])
        peak, own = float(sizes.max()), np.full(len(gain), free)
        own[used[np.argsort(sizes)[-_MOST_BOUNDED:]]] = own_share * peak
        controller.kick_limit = rounded(np.array([kick_share * peak])).item()
        controller.step_limit = rounded(step_share * peak * random.uniform(1, 2, len(gain)))
        controller.limits = (-rounded(own), rounded(own)) if own_share < free else (-free, free)
        reading = np.asarray(random.normal(0, size, gain.shape[1]), precision.dtype)
        controller.skip(skips)
        for _ in range(steps):
            controller.step(reading)
        arrays = [reading, controller.kicks, controller.step_limit, -rounded(own), rounded(own)]
        members = [number(controller.kick_limit, precision)]
        members += map(str, (skips, steps, controller.limited))
        members += [numbers(values, precision) for values in arrays]
        stages.append(f"{{{', '.join(members)}, {numbers(controller.at_limit)}}},")
    extras = {
        key: Template(text).substitute(fields) if limits else ""
        for key, text in _WITH_LIMITS.items()
    }
    return Template(_PROGRAM).substitute(
        fields | extras,
        start=numbers(start, precision),
        stages="\n".join(stages),
        count=len(stages),
        tolerance=number(precision.tolerance, precision),
    )
