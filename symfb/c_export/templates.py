"""The C that all designs share. Its filter and limits follow `symfb.kernel.imc` line by line."""

HEADER = """\
/* One step of an orbit feedback, written by symfb $version. Export again rather than edit. */
#ifndef SYMFB_${NAME}_H
#define SYMFB_${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_BPMS $bpms
#define ${NAME}_CORRECTORS $correctors
/* The loop was shown stable at this rate, and with this delay in samples. */
#define ${NAME}_SAMPLE_HZ $sample_hz
#define ${NAME}_DELAY $delay
#define ${NAME}_NO_LIMIT $largest

typedef $type ${name}_real;

/* Only the functions below write here. A state is fastest on a 64-byte boundary. */
typedef struct {
    ${name}_real work[$variables];
    ${name}_real kick_limit, step_limit;
    long oldest;
    int limited; /* In the latest step: 0 no limit acted, 1 the kick's, 2 the step's, 3 both. */
} ${name}_state;

/* Call this first. The kicks are zero, and there are no limits. */
void ${name}_init(${name}_state *state);

/* The next three return 0, or -1 for values that they refuse, and then change no state. */

/* Bound every kick, and every kick's change in one step. Both must be above 0. */
int ${name}_set_limits(${name}_state *state, ${name}_real kick_limit, ${name}_real step_limit);

/* Start from rest with these kicks in place, so with no bump. */
int ${name}_reset(${name}_state *state, const ${name}_real *kicks);

/* From the orbit minus its reference to the correctors' setpoints, in the response matrix's order
 * and units. A reading that is not finite is refused, and `kicks` gets the latest ones again. */
int ${name}_step(${name}_state *state, const ${name}_real *orbit_error, ${name}_real *kicks);

/* Let one frame pass unread or refused. The kicks stay, and the actuators' model keeps time. */
void ${name}_skip(${name}_state *state);

/* From the response matrix's file, in UTF-8. Device names are null pointers if it had none. */
extern const char ${name}_source[], ${name}_orbit_unit[], ${name}_kick_unit[];
extern const char *const ${name}_bpm_names[${NAME}_BPMS];
extern const char *const ${name}_corrector_names[${NAME}_CORRECTORS];

#ifdef __cplusplus
}
#endif

#endif
"""

SOURCE = """\
/* One step of an orbit feedback, written by symfb $version. Export again rather than edit. */
#include "$header"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "-ffast-math would remove the check for NaN"
#endif
#ifdef __GNUC__
#define ALIGNED __attribute__((aligned(64)))
#else
#define ALIGNED
#endif

typedef ${name}_real real;

/* Places in `work`. Each corrector in use has a slot in the filter's state. */
#define READINGS $readings
#define CORRECTIONS $corrections
#define OUTPUT $output
#define KICKS $kick
#define COASTING $coasting
#define MODEL $model
#define DELAYED $delay_line
#define INPUTS $reading_slots
#define SLOTS $slots

static const real target_rate = $target_rate;
static const real actuator_rate = $actuator_rate;
static const real actuator_pole = $actuator_pole;
static const real filter_gain = $filter_gain;
static const real leak = $leak;
/* These two keep every sum far from overflow. */
static const real reading_limit = $reading_limit;
static const real largest_kick = $largest_kick;
static const real epsilon = $epsilon;

const char ${name}_source[] = $source;
const char ${name}_orbit_unit[] = $orbit_unit;
const char ${name}_kick_unit[] = $kick_unit;
const char *const ${name}_bpm_names[${NAME}_BPMS] = $bpm_names;
const char *const ${name}_corrector_names[${NAME}_CORRECTORS] = $corrector_names;

/* A corrector that is set aside has no slot, and keeps its kick. */
static const long slots[${NAME}_CORRECTORS] = $corrector_slots;

static const real coefficients[] ALIGNED = $coefficients;

$functions

static real larger(real a, real b) { return a > b ? a : b; }
static real smaller(real a, real b) { return a < b ? a : b; }
static real magnitude(real a) { return larger(a, -a); }

/* False for a NaN. */
static int within(const real *values, long count, real limit)
{
    int all = 1;
    for (long i = 0; i < count; ++i) all &= (values[i] <= limit) & (values[i] >= -limit);
    return all;
}

/* The row of the delay line whose kicks reach the actuators now. The latest kicks replace them. */
static real *turn(${name}_state *state)
{
    real *row = state->work + DELAYED + state->oldest * SLOTS;
    state->oldest = state->oldest + 1 < ${NAME}_DELAY ? state->oldest + 1 : 0;
    return row;
}

/* `coasting` is the kick for a zero reading. It follows the limited kick, so nothing winds up. */
static void filter(const real *restrict corrections, real *restrict kicks, real *restrict coasting,
                   real *restrict model, real *restrict row)
{
    for (long i = 0; i < SLOTS; ++i) {
        const real before = kicks[i], arrived = ${NAME}_DELAY ? row[i] : before;
        const real pull = (arrived - before) - leak * arrived;
        coasting[i] = before + (target_rate * pull + actuator_pole * (coasting[i] - before));
        kicks[i] = coasting[i] - filter_gain * corrections[i];
        model[i] += actuator_rate * (arrived - model[i]);
        row[i] = before;
    }
}

/* Both limits scale the whole vector, because clipping single kicks would distort the orbit. */
static int bound_kicks(real *kicks, real limit)
{
    real peak = 0, scale;
    if (within(kicks, SLOTS, limit)) return 0;
    for (long i = 0; i < SLOTS; ++i) peak = larger(magnitude(kicks[i]), peak);
    scale = limit / peak;
    for (long i = 0; i < SLOTS; ++i) kicks[i] = larger(smaller(kicks[i] * scale, limit), -limit);
    return 1;
}

static int bound_change(real *restrict kicks, const real *restrict before, real limit)
{
    real peak = 0, scale;
    int over = 0;
    if (limit >= ${NAME}_NO_LIMIT) return 0;
    for (long i = 0; i < SLOTS; ++i) over |= magnitude(kicks[i] - before[i]) > limit;
    if (!over) return 0;
    for (long i = 0; i < SLOTS; ++i) peak = larger(magnitude(kicks[i] - before[i]), peak);
    scale = limit / peak;
    for (long i = 0; i < SLOTS; ++i) {
        const real change = larger(smaller((kicks[i] - before[i]) * scale, limit), -limit);
        real kick = before[i] + change;
        /* The sum may round past the limit. Then take its last bit back. */
        if (magnitude(kick - before[i]) > limit) {
            kick -= magnitude(kick) * (change > 0 ? epsilon : -epsilon);
        }
        kick = smaller(kick, larger(before[i], kicks[i]));
        kicks[i] = larger(kick, smaller(before[i], kicks[i]));
    }
    return 2;
}

static int advance(${name}_state *state, const real *orbit_error)
{
    real *const work = state->work, *row;
$reads
    if (!within(work + READINGS, INPUTS, reading_limit)) return -1;
$gain
    row = turn(state);
    filter(work + CORRECTIONS, work + KICKS, work + COASTING, work + MODEL, row);
    state->limited = bound_kicks(work + KICKS, state->kick_limit);
    state->limited |= bound_change(work + KICKS, row, state->step_limit);
$writes
    return 0;
}

void ${name}_init(${name}_state *state)
{
    for (long i = 0; i < $variables; ++i) state->work[i] = 0;
    state->kick_limit = state->step_limit = ${NAME}_NO_LIMIT;
    state->oldest = state->limited = 0;
}

int ${name}_set_limits(${name}_state *state, real kick_limit, real step_limit)
{
    if (!(kick_limit > 0 && step_limit > 0)) return -1;
    state->kick_limit = kick_limit;
    state->step_limit = step_limit;
    return 0;
}

int ${name}_reset(${name}_state *state, const real *kicks)
{
    if (!within(kicks, ${NAME}_CORRECTORS, largest_kick)) return -1;
    for (long i = 0; i < ${NAME}_CORRECTORS; ++i) {
        real *work = state->work;
        const long slot = slots[i];
        work[OUTPUT + i] = kicks[i];
        if (slot < 0) continue;
        work[KICKS + slot] = work[COASTING + slot] = work[MODEL + slot] = kicks[i];
        for (long j = 0; j < ${NAME}_DELAY; ++j) work[DELAYED + j * SLOTS + slot] = kicks[i];
    }
    state->limited = 0;
    return 0;
}

int ${name}_step(${name}_state *state, const real *orbit_error, real *kicks)
{
    const int status = advance(state, orbit_error);
    for (long i = 0; i < ${NAME}_CORRECTORS; ++i) kicks[i] = state->work[OUTPUT + i];
    return status;
}

void ${name}_skip(${name}_state *state)
{
    real *const work = state->work, *const row = turn(state);
    for (long i = 0; i < SLOTS; ++i) {
        const real arrived = ${NAME}_DELAY ? row[i] : work[KICKS + i];
        const real change = actuator_rate * (arrived - work[MODEL + i]);
        work[MODEL + i] += change;
        work[COASTING + i] += filter_gain * (1 - leak) * change;
        row[i] = work[KICKS + i];
    }
}
"""
