/* Simulates all experiments of a problem. It keeps no state, so threads may call it at once. */

#include "prelude.h"
#include "simulator.h"

#include "model.h"

#include "steps.h"

#include "events.h"

#define SWAP(a, b)                                                                                 \
    do {                                                                                           \
        void *kept = a;                                                                            \
        a = b, b = kept;                                                                           \
    } while (0)
#define GROWTH 6.0
#define SHORTEST 1e-24     /* step, as a share of the time */
#define STEPS_PER_EVENT 20 /* beyond the limit, so that many doses are not taken for a runaway */
#define MOST_EVENTS 5000
#define LONGEST_WAIT 1e15

/* The rows of one run that are still to be observed. */
typedef struct {
    const Experiments *experiments;
    Observations *into;
    int row, end, stride, cell;
} Cursor;

/* `weights` combine s, ds, s_next and ds_next into the sensitivities at that time. */
static inline double observed(const Flow *flow, int which, double t, const double *x,
                              const double *weights, double *restrict row, int stride) {
    double slopes[MOST_SLOPES + 1];
    const double value = formula_with_slopes(which, t, x, x, flow->c, slopes);
    const int *by = slope_input + first_slope[which];
    const int count = first_slope[which + 1] - first_slope[which];
    for (int v = 0; v < stride / LANES; v++) {
        Lanes sum = {0};
        for (int k = 0; k < count && v < flow->n_vectors; k++) {
            const int at = v * N_STATES + by[k];
            if (by[k] >= N_STATES) continue;
            if (!weights)
                sum += slopes[k] * flow->s[at];
            else
                sum += slopes[k]
                       * (weights[0] * flow->s[at] + weights[1] * flow->ds[at]
                          + weights[2] * flow->s_next[at] + weights[3] * flow->ds_next[at]);
        }
        ((Lanes *)row)[v] = sum;
    }
    for (int k = 0; k < count; k++)
        if (by[k] >= BY_PARAMETER && flow->column[by[k] - BY_PARAMETER] >= 0)
            row[flow->column[by[k] - BY_PARAMETER]] += slopes[k];
    return value;
}

/* All rows that share the next one's time. */
static void observe(const Flow *flow, Cursor *at, double t, const double *x,
                    const double *weights) {
    const Experiments *e = at->experiments;
    Observations *into = at->into;
    const double time = e->time[at->row];
    for (; at->row < at->end && e->time[at->row] == time; at->row++, at->cell += at->stride) {
        const int row = at->row, which = e->observable[row];
        into->h[row] = flow->is_sensitive
                           ? observed(flow, which, t, x, weights, into->dh + at->cell, at->stride)
                           : formula(which, t, x, x, flow->c);
        if (e->computes_noise[row])
            into->c[row] = flow->is_sensitive ? observed(flow, FIRST_SIGMA + which, t, x, weights,
                                                         into->dc + at->cell, at->stride)
                                              : formula(FIRST_SIGMA + which, t, x, x, flow->c);
    }
}

static inline double next_time(const Cursor *at) {
    return at && at->row < at->end ? at->experiments->time[at->row] : INFINITY;
}

static void observe_within(const Flow *flow, Cursor *at, const Step *step, double end) {
    const double h = end - step->t;
    for (double t, x[N_STATES]; (t = next_time(at)) < end;) {
        const double u = (t - step->t) / h, late = u * u * (3 - 2 * u);
        const double hermite[] = {1 - late, h * u * (1 - u) * (1 - u), late, h * u * u * (u - 1)};
        interpolate(step, t - step->t, x);
        observe(flow, at, t, x, hermite);
    }
}

static double fastest_rate(const Flow *flow) {
    double rate = 1e-300;
    for (int k = 0; k < N_JACOBIAN; k++)
        if (jacobian_row[k] == jacobian_column[k])
            rate = larger(fabs(flow->here->by_state[k]), rate);
    return rate;
}

/* The sensitivities can have a fast transient where the states have none. */
static void shorten_step(Flow *flow) {
    flow->h = larger(smaller(flow->h, 0.5 / fastest_rate(flow)), 1e3 * SHORTEST * fabs(flow->t));
}

static int is_at_rest(const Flow *flow, const Step *step, double elapsed) {
    const Tolerances *limits = &flow->tolerances;
    const double rate = weighted_norm(step, step->change) * limits->relative / step->h;
    if (!(rate < 1e4 * limits->steady_rate && rate * elapsed < limits->drift)) return 0;
    return rate < larger(limits->steady_rate, 1e-15 * fastest_rate(flow)); /* above rounding */
}

/* A substrate that saturates its enzyme falls in a straight line, and a long step takes it through
 * zero and past the rate's pole, where it goes on falling. This finds the states that have crossed
 * zero although their rate forbids it there. Within the tolerance they are set to zero; beyond it,
 * the share of the step before the crossing is returned. */
static double share_before_zero(const Flow *flow, double t, double *x) {
    double at_zero[N_STATES], f[N_STATES], share = 1;
    int any = 0;
#define HAS_CROSSED (x[i] < 0 && flow->x[i] >= 0 && flow->next->f[i] < 0)
    EACH_STATE any |= HAS_CROSSED;
    if (!any) return 1;
    EACH_STATE at_zero[i] = HAS_CROSSED ? 0 : x[i];
    rates(t, at_zero, flow->c, f);
    any = 0;
    EACH_STATE if (HAS_CROSSED && f[i] >= 0) {
        if (x[i] < -flow->tolerances.absolute)
            share = smaller(share, 0.99 * flow->x[i] / (flow->x[i] - x[i]));
        x[i] = 0, any = 1;
    }
    return any && share == 1 && !linearize_at(flow, t, x, flow->next) ? 0 : share;
}

/* Integrates to the time `last` and observes on the way, or to a steady state if that is inf. */
static Status advance(Flow *flow, double last, Cursor *at) {
    const double begin = flow->t;
    const int checks_inside = HAS_TIME || flow->tolerances.relative < 1e-4;
    double growth = GROWTH, last_h = 0, last_error = 0;
    Step step;
    flow->h = last < INFINITY ? 0.02 * (last - begin) : 1;
    shorten_step(flow);
    for (;;) {
        while (next_time(at) <= flow->t) observe(flow, at, flow->t, flow->x, NULL);
        if (flow->t >= last) return FINISHED;
        if (flow->t > LONGEST_WAIT && last == INFINITY) return NO_STEADY_STATE;
        if (++flow->n_steps - STEPS_PER_EVENT * smaller(flow->n_events, MOST_EVENTS)
            > flow->tolerances.max_steps)
            return TOO_MANY_STEPS;
        /* A fast transient may take steps that are too short to move the clock. */
        const int is_last = flow->t + 1.02 * flow->h >= last;
        const double h = is_last ? last - flow->t : flow->h, planned = is_last ? last : flow->t + h;
        double end = planned, span = h, x[N_STATES];
        double error = rodas(flow, h, &step), share = 1;
        int turned = -1;
        if (error <= 1 && checks_inside && next_time(at) < end)
            error = larger(error, interpolation_error(flow, &step));
        if (error <= 1) {
            if (N_EVENTS) turned = find_turn(flow, &step, &end);
            if (end < planned) span = end - flow->t;
            interpolate(&step, span, x);
            share = linearize_at(flow, end, x, flow->next) ? share_before_zero(flow, end, x) : 0;
            if (share < 1) error = INFINITY;
        }
        if (error <= 1 && flow->n_vectors) error = larger(esdirk(flow, &step, span), error);
        double change = 0.9 / sqrt(sqrt(error + 1e-10));
        if (!(error <= 1)) {
            flow->h = span * larger(share < 1 ? share : change, 0.15);
            if (!(flow->h > SHORTEST * fabs(flow->t) + 1e-200)) return STEP_TOO_SMALL;
            growth = 1;
            continue;
        }
        if (last_h) /* Gustafsson's controller foresees an error that is growing. */
            change =
                smaller(change, change * h / last_h * sqrt(sqrt(last_error / (error + 1e-10))));
        flow->h = h * larger(smaller(change, growth), 0.2);
        growth = GROWTH, last_h = h, last_error = larger(error, 1e-2);
        observe_within(flow, at, &step, end);

        SWAP(flow->here, flow->next);
        SWAP(flow->s, flow->s_next);
        SWAP(flow->ds, flow->ds_next);
        flow->t = end;
        memcpy(flow->x, x, sizeof x);
        if (turned >= 0) {
            const Linearization before = *flow->here;
            const Status status = fire_events(flow, turned);
            if (status) return status;
            flow->n_events++, last_h = 0;
            if (memcmp(before.f, flow->here->f, sizeof before.f)) shorten_step(flow);
        } else if (last == INFINITY && is_at_rest(flow, &step, end - begin)) {
            return FINISHED;
        }
    }
}

#include "steady_state.h"

static Status start(Flow *flow, int first_formula) {
    const size_t size = flow->n_vectors * N_STATES * sizeof(Lanes);
    double x[N_STATES];
    update_constants(flow);
    memset(flow->s_next, 0, size);
    EACH_STATE x[i] = chain(flow, first_formula + i, flow->x, flow->s, flow->s_next + i, N_STATES);
    memcpy(flow->x, x, sizeof x);
    memcpy(flow->s, flow->s_next, size);
    /* An effect counts from where doubling the parameter would change a state by a tenth. */
    memset(flow->largest, 0, flow->n_vectors * sizeof(Lanes));
    for (int j = 0; j < N_PARAMETERS && flow->n_vectors; j++) {
        const double least = 0.1 / (flow->tolerances.relative * (flow->c[j] ? flow->c[j] : 1));
        if (reaches_states[j] && flow->column[j] >= 0)
            ((double *)flow->largest)[flow->column[j]] = least * least;
    }
    flow->n_steps = flow->n_events = 0;
    return fire_events(flow, -1);
}

static void set_inputs(Flow *flow, const double *inputs, const int *source, const double *values) {
    memcpy(flow->c, inputs, FIRST_SWITCH * sizeof(double));
    for (int j = 0; j < N_PARAMETERS; j++)
        if (source[j] >= 0) flow->c[j] = values[source[j]];
}

static void set_lanes(Flow *flow, const int *column, int n_lanes) {
    flow->column = column;
    flow->n_vectors = flow->is_sensitive ? (n_lanes + LANES - 1) / LANES : 0;
    flow->n_forced = 0;
    for (int k = 0; k < N_FORCING && flow->n_vectors; k++) {
        const int lane = column[forcing_parameter[k]];
        if (lane < 0) continue;
        flow->forced_entry[flow->n_forced] = k;
        flow->forced_cell[flow->n_forced++] =
            (lane / LANES * N_STATES + forcing_row[k]) * LANES + lane % LANES;
    }
    memset(flow->forcing, 0, flow->n_vectors * N_STATES * sizeof(Lanes));
    memset(flow->spare, 0, flow->n_vectors * N_STATES * sizeof(Lanes));
}

/* What a pre-equilibration leaves. */
typedef struct {
    double x[N_STATES], switches[N_EVENTS + 1];
    Lanes *s;
} Rest;

static Status run(Flow *flow, Rest *rest, const Experiments *e, int r, const double *values,
                  Observations *into) {
    const int *source = e->source + r * N_PARAMETERS;
    double *switches = flow->c + FIRST_SWITCH;
    Cursor at = {e, into, e->first_row[r], e->first_row[r + 1], e->stride[r], e->first_cell[r]};
    Status status;
    set_lanes(flow, e->column + r * N_PARAMETERS, e->n_lanes[r]);
    const size_t size = flow->n_vectors * N_STATES * sizeof(Lanes);
    for (int k = 0; k < N_EVENTS; k++) switches[k] = is_on_at_first[k];
    if (e->preequilibration[r] == OWN_PREEQUILIBRATION) {
        set_inputs(flow, e->inputs_before + r * FIRST_SWITCH, source, values);
        flow->t = e->start_before[r];
        if ((status = start(flow, FIRST_START)) || (status = settle(flow))) return status;
        into->n_steps += flow->n_steps;
        memcpy(rest->x, flow->x, sizeof rest->x);
        memcpy(rest->switches, switches, N_EVENTS * sizeof(double));
        memcpy(rest->s, flow->s, size);
    } else if (e->preequilibration[r]) {
        memcpy(flow->x, rest->x, sizeof rest->x);
        memcpy(switches, rest->switches, N_EVENTS * sizeof(double));
        memcpy(flow->s, rest->s, size);
    }
    set_inputs(flow, e->inputs + r * FIRST_SWITCH, source, values);
    flow->t = e->start[r];
    if ((status = start(flow, e->preequilibration[r] ? FIRST_RESTART : FIRST_START))) return status;
    int last = at.end - 1;
    while (last >= at.row && e->time[last] == INFINITY) last--;
    if (last >= at.row) status = advance(flow, e->time[last], &at);
    if (!status && at.row < at.end && !(status = settle(flow)))
        observe(flow, &at, flow->t, flow->x, NULL);
    into->n_steps += flow->n_steps;
    return status;
}

int simulate(const Experiments *experiments, const Tolerances *tolerances, const double *values,
             int sensitive, Observations *into) {
    int most = 1;
    for (int r = 0; r < experiments->n_runs && sensitive; r++)
        most = larger(most, (experiments->n_lanes[r] + LANES - 1) / LANES);
    const int block = most * N_STATES;
    Lanes *memory = aligned_alloc(64, ((7 * block + 2 * most) * sizeof(Lanes) + 63) / 64 * 64);
    if (!memory) return NO_MEMORY;
    Linearization pair[2];
    Flow flow = {
        .here = pair,
        .next = pair + 1,
        .tolerances = *tolerances,
        .is_sensitive = sensitive,
        .s = memory,
        .ds = memory + block,
        .s_next = memory + 2 * block,
        .ds_next = memory + 3 * block,
        .forcing = memory + 4 * block,
        .spare = memory + 5 * block,
        .delay = memory + 7 * block,
        .largest = memory + 7 * block + most,
    };
    Rest rest = {.s = memory + 6 * block};
    memset(flow.delay, 0, most * sizeof(Lanes));
#ifdef __SSE2__ /* States decay into subnormal numbers, which some CPUs take 100 cycles for. */
    const unsigned rounding = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(rounding | 0x8040);
#endif
    Status status = FINISHED;
    into->n_steps = 0;
    for (int r = 0; r < experiments->n_runs && !status; r++)
        status = run(&flow, &rest, experiments, into->failed_run = r, values, into);
#ifdef __SSE2__
    __builtin_ia32_ldmxcsr(rounding);
#endif
    free(memory);
    return status;
}

int lane_count(void) { return LANES; }

int parameter_reaches_states(int index) { return reaches_states[index]; }
