"""The C that all designs share: the public functions, which call those of the `Program`."""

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
$stage_macros
typedef $type ${name}_real;

/* Only the functions below write here. A state is fastest on a 64-byte boundary. */
typedef struct {
    ${name}_real work[$work];
$members
    /* What acted in the latest step, as a sum. 2: the step limit. 4: a corrector is at a limit.
     * 8: the others do not yet make up for it in full. The RF's count $rf_flags times as much. */
    int limited;
} ${name}_state;

/* Call this first. The kicks are zero, and there are no limits. */
void ${name}_init(${name}_state *state);

/* The functions that return an int give 0, or -1 for values that they refuse, and then change no
 * state. An array has a value for every BPM, or for every corrector. */

/* Bound every kick's magnitude, and every kick's change in one step. Both must be above 0. */
int ${name}_set_limits(${name}_state *state, ${name}_real kick_limit, ${name}_real step_limit);

/* Bound each kick's change by a limit of its own, in the place of the common one. */
int ${name}_set_step_limits(${name}_state *state, const ${name}_real *step_limits);

$limits_declarations
$stage_declarations
/* Start from rest with these kicks in place, so with no bump. They become the operating point. */
int ${name}_reset(${name}_state *state, const ${name}_real *kicks);

/* Set the kicks towards which the leak pulls. No kick changes at once. */
int ${name}_set_operating_point(${name}_state *state, const ${name}_real *kicks);

/* From the orbit minus its reference to the correctors' setpoints, in the response matrix's order
 * and units. A reading that is not finite is refused, and `kicks` gets the latest ones again. */
int ${name}_step(${name}_state *state, const ${name}_real *orbit_error, ${name}_real *kicks);

/* Let one frame pass unread or refused. The kicks stay, and the filter keeps time. */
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
typedef ${name}_state state_type;

/* gcc and clang work on WIDTH numbers at once, if the target can. All else gets plain C99. */
#if (defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)) && !defined(SYMFB_PLAIN_C) \\
    && ($has_vectors)
#define WIDTH $lanes
typedef real vector __attribute__((vector_size($size), aligned(sizeof(real)), may_alias));
typedef $flag flag;
#define ZERO {0}
#define LANE(vectors, lane) vectors[0][lane]
#define MAGNITUDE(a) $fabs(a)
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#define UNROLLED _Pragma("unroll")
#else
typedef flag order __attribute__((vector_size($size)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (order){__VA_ARGS__})
#define UNROLLED _Pragma("GCC unroll 32")
#endif
#else
#define WIDTH 1
typedef real vector;
typedef int flag;
#define ZERO 0
#define LANE(vectors, lane) vectors[lane]
#define MAGNITUDE(a) larger(a, -a)
#define UNROLLED
#endif
/* Before a loop in which no round reads what another one writes. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__) && !defined(SYMFB_PLAIN_C)
#define INDEPENDENT _Pragma("GCC ivdep")
#else
#define INDEPENDENT
#endif
#define LOAD(place) (*(const vector *)(place))
#define STORE(place, value) (*(vector *)(place) = (value))

const char ${name}_source[] = $source;
const char ${name}_orbit_unit[] = $orbit_unit;
const char ${name}_kick_unit[] = $kick_unit;
const char *const ${name}_bpm_names[${NAME}_BPMS] = $bpm_names;
const char *const ${name}_corrector_names[${NAME}_CORRECTORS] = $corrector_names;

static real larger(real a, real b) { return a > b ? a : b; }
static real smaller(real a, real b) { return a < b ? a : b; }
static real magnitude(real a) { return MAGNITUDE(a); }

/* False for a NaN. */
static int within(const real *values, long count, real limit)
{
    flag all = 1;
    for (long i = 0; i < count; ++i) all &= magnitude(values[i]) <= limit;
    return (int)all;
}

static const real coefficients[] ALIGNED = $coefficients;

/* The correctors that are in use, and their slots in the arrays of the filter's state. */
static const long in_use[] = $in_use;
static const long slots[] = $slots;
$inverse_definition
$definitions

/* From a value for every corrector to one of those arrays. */
static void place(const real *values, real *array)
{
    for (long i = 0; i < $used; ++i) array[slots[i]] = values[in_use[i]];
}

static void fill(real value, real *array)
{
    for (long i = 0; i < $used; ++i) array[slots[i]] = value;
}

void ${name}_init(state_type *state)
{
    unsigned char *const bytes = (unsigned char *)state;
    for (unsigned long i = 0; i < sizeof *state; ++i) bytes[i] = 0;
    fill(-${NAME}_NO_LIMIT, state->work + $given_low);
    fill(${NAME}_NO_LIMIT, state->work + $given_high);
    ${name}_set_limits(state, ${NAME}_NO_LIMIT, ${NAME}_NO_LIMIT);
}

int ${name}_set_limits(state_type *state, real kick_limit, real step_limit)
{
    if (!(kick_limit > 0 && step_limit > 0)) return -1;
    state->kick_limit = kick_limit;
    fill(step_limit, state->work + $step_limit);
    return do_apply_limits(state);
}

int ${name}_set_step_limits(state_type *state, const real *step_limits)
{
    for (long i = 0; i < ${NAME}_CORRECTORS; ++i) if (!(step_limits[i] > 0)) return -1;
    place(step_limits, state->work + $step_limit);
    return do_apply_limits(state);
}

int ${name}_set_operating_point(state_type *state, const real *kicks)
{
    if (!within(kicks, ${NAME}_CORRECTORS, largest_kick)) return -1;
    place(kicks, state->work + $operating_point);
    return 0;
}

int ${name}_reset(state_type *state, const real *kicks) { return do_reset(state, kicks); }

int ${name}_step(state_type *state, const real *orbit_error, real *kicks)
{
    const int status = do_step(state, orbit_error);
    const real *const latest = state->work + $output;
    const long whole = ${NAME}_CORRECTORS / WIDTH * WIDTH;
    for (long i = 0; i < whole; i += WIDTH) STORE(kicks + i, LOAD(latest + i));
    for (long i = whole; i < ${NAME}_CORRECTORS; ++i) kicks[i] = latest[i];
    return status;
}

void ${name}_skip(state_type *state) { do_coast(state, 1); }
$limits_definitions$stage_definitions"""

TEST = """\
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
} trial;

static const real start[${NAME}_CORRECTORS] = $start;

static const trial trials[] = {
$trials
};

static real magnitude(real a) { return a < 0 ? -a : a; }

static int fail(int index, const char *what)
{
    printf("FAILED at trial %d: %s\\n", index, what);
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
        const trial *now = &trials[index];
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

# The parts of those three that only some exports have, by the names that they fill.
WITH_STAGES = {
    "stage_macros": """
/* The kicks list all actuators: each stage's start at its _FIRST. A stage steps at its own rate,
 * and its delay is in its own samples. Its bare name is its number. */
#define ${NAME}_STAGES $stages
$each_stage
""",
    "stage_declarations": """
/* An open stage keeps its kicks, and the others go on without it. All are closed after init. */
int ${name}_open_stage(${name}_state *state, int stage);

/* It starts from rest, with its part of these kicks in place. If they were moved while it was
 * open, its operating point moves with them. */
int ${name}_close_stage(${name}_state *state, int stage, const ${name}_real *kicks);
""",
    "stage_definitions": """
int ${name}_open_stage(state_type *state, int stage)
{
    return stage < 0 || stage >= ${NAME}_STAGES ? -1 : do_open_stage(state, stage);
}

int ${name}_close_stage(state_type *state, int stage, const real *kicks)
{
    return stage < 0 || stage >= ${NAME}_STAGES ? -1 : do_close_stage(state, stage, kicks);
}
""",
}

WITH_LIMITS = {
    "limits_declarations": """\
/* Keep each kick from its low to its high limit, with the others making up for those that are held
 * there. Equal limits pin a corrector. Plus or minus ${NAME}_NO_LIMIT leaves a side open. */
int ${name}_set_corrector_limits(
    ${name}_state *state, const ${name}_real *low, const ${name}_real *high);

/* For each corrector after the latest step: 1 at or above its high limit, or else -1 at or below
 * its low one, or else 0. */
void ${name}_at_limit(const ${name}_state *state, int *sides);""",
    "inverse_definition": """
/* The inverse of the metric in which the other correctors make up for one at its limit. */
static const real inverse[] ALIGNED = $inverse;
""",
    "limits_definitions": """
int ${name}_set_corrector_limits(state_type *state, const real *low, const real *high)
{
    for (long i = 0; i < ${NAME}_CORRECTORS; ++i) {
        if (!(low[i] <= high[i] && low[i] <= largest_kick && high[i] >= -largest_kick)) return -1;
    }
    place(low, state->work + $given_low);
    place(high, state->work + $given_high);
    return do_apply_limits(state);
}

void ${name}_at_limit(const state_type *state, int *sides)
{
    for (long i = 0; i < ${NAME}_CORRECTORS; ++i) sides[i] = 0;
    for (long i = 0; i < $used; ++i) sides[in_use[i]] = (int)state->work[$at_limit + slots[i]];
}
""",
    "set_corrector_limits": """
            || ${name}_set_corrector_limits(&state, now->low, now->high)""",
    "check_at_limit": """
        int sides[${NAME}_CORRECTORS];
        ${name}_at_limit(&state, sides);
        for (long i = 0; i < ${NAME}_CORRECTORS; ++i) {
            if (sides[i] != now->at_limit[i]) return fail(index, "another corrector is at a limit");
        }""",
}

WITHOUT_LIMITS = {
    "limits_declarations": """\
/* This export was made with --no-limits, to save a matrix of correctors x correctors. So a kick
 * that reaches the kick limit is clipped, and the other correctors do not make up for it. */""",
}
