/* Steady states, and their sensitivities from linear solves where that is safe.
 *
 * With J singular, as under a conservation law, J S = -F has many solutions. A few very long
 * implicit Euler steps find the one that keeps what J conserves. That is the true one if the whole
 * way to the steady state conserves the same, whatever the parameters. It does not where a species
 * is used up by two reactions, say, and then the sensitivities are integrated. */
#pragma once

enum { RELAXATIONS = 6 };

/* Where a phase of a run begins or ends. */
typedef struct {
    double t;
    double x[N_STATES];
    double switches[N_EVENTS + 1];
    int n_steps;
    int n_events;
} Bookmark;

static void set_bookmark(const Flow *flow, Bookmark *mark) {
    mark->t = flow->t;
    mark->n_steps = flow->n_steps;
    mark->n_events = flow->n_events;
    memcpy(mark->x, flow->x, sizeof mark->x);
    memcpy(mark->switches, flow->c + FIRST_SWITCH, N_EVENTS * sizeof(double));
}

/* The caller updates the constants. */
static void return_to(Flow *flow, const Bookmark *mark) {
    flow->t = mark->t;
    flow->n_steps = mark->n_steps;
    flow->n_events = mark->n_events;
    memcpy(flow->x, mark->x, sizeof mark->x);
    memcpy(flow->c + FIRST_SWITCH, mark->switches, N_EVENTS * sizeof(double));
}

/* Returns the shift of the factors, which it leaves in `lu_end`. */
static double factor_long_step(Flow *flow, double elapsed) {
    const double rate = larger(fastest_rate(flow), 1e-6 / elapsed);
    /* Long against the way here, but not so long that rounding in J outweighs the shift. */
    const double shift = larger(smaller(1 / (30 * elapsed), 1e-6 * rate), 1e-11 * rate);
    factor(flow->here->by_state, shift, flow->bundle.lu_end);
    return shift;
}

static void relax(const double *lu, double shift, Lanes *s, const Lanes *forcing) {
    for (int repeat = 0; repeat < RELAXATIONS; repeat++) {
        EACH_STATE s[i] = forcing ? shift * s[i] + forcing[i] : shift * s[i];
        solve_lanes(lu, s);
    }
}

static int dies_away(const double *lu, double shift, Lanes *s) {
    Lanes before = {0};
    Lanes after = {0};
    EACH_STATE before += s[i] * s[i];
    relax(lu, shift, s, NULL);
    EACH_STATE after += s[i] * s[i];
    for (int lane = 0; lane < LANES; lane++)
        if (!(after[lane] <= 1e-18 * before[lane])) return 0;
    return 1;
}

/* Whether the rates at an arbitrary point, and their slopes, change nothing that J conserves. The
 * slopes are tested in arbitrary mixtures, so that many parameters cost no more than a few. */
static int conserves_everywhere(Flow *flow, const double *first, double shift) {
    Bundle *bundle = &flow->bundle;
    const Linearization *at = &bundle->inner;
    double x[N_STATES];
    double size = 0;
    EACH_STATE size = larger(size, fabs(flow->x[i]) + fabs(first[i]));
    EACH_STATE {
        const double typical = fabs(flow->x[i]) + fabs(first[i]) + 0.01 * size;
        x[i] = typical * (0.7 + 0.3 * sin(2.4 * i + 1));
    }
    linearize_all(flow, flow->t, x, &bundle->inner);
    EACH_STATE bundle->stage[i] = (Lanes){at->f[i]};
    for (int k = 0; k < N_FORCING; k++) {
        const int j = forcing_parameter[k];
        if (bundle->column[j] < 0) continue;
        const double weight = (flow->c[j] ? flow->c[j] : 1) * (1 + j * 7 % 11 / 11.0);
        bundle->stage[forcing_row[k]][1 + j % (LANES - 1)] += weight * at->by_parameter[k];
    }
    return dies_away(bundle->lu_end, shift, bundle->stage);
}

/* The states go to rest alone. This is what waits for them meanwhile. */
typedef struct {
    Bookmark first;
    const Lanes *first_buffer;
    int n_vectors;
    Tape *tape;
} Settling;

static void begin_settling(Flow *flow, Settling *settling) {
    set_bookmark(flow, &settling->first);
    settling->first_buffer = flow->bundle.buffers[STATE];
    settling->n_vectors = flow->bundle.n_vectors;
    settling->tape = flow->tape;
    flow->bundle.n_vectors = 0;
    flow->tape = NULL;
}

static Status end_settling(Flow *flow, const Settling *settling) {
    Bundle *bundle = &flow->bundle;
    const Bookmark *first = &settling->first;
    bundle->n_vectors = settling->n_vectors;
    flow->tape = settling->tape;
    if (bundle->buffers[STATE] != settling->first_buffer) { /* Each step has swapped them. */
        swap_buffers(bundle, STATE, NEXT_STATE);
        swap_buffers(bundle, RATE, NEXT_RATE);
    }
    if (!is_tracking(flow)) return FINISHED;
    linearize_at(flow, flow->t, flow->x, flow->here);
    double shift = factor_long_step(flow, flow->t - first->t);
    if (flow->n_events > first->n_events || !conserves_everywhere(flow, first->x, shift)) {
        return_to(flow, first);
        update_constants(flow);
        linearize_at(flow, flow->t, flow->x, flow->here);
        const Status status = advance_to_rest(flow);
        if (status != FINISHED) return status;
        shift = factor_long_step(flow, flow->t - first->t);
    }
    if (flow->tape) record_here(flow, RELAX, shift);
    spread_forcing(bundle, flow->here, FORCING);
    for (int v = 0; v < bundle->n_vectors; v++)
        relax(bundle->lu_end, shift, block_of(bundle, STATE, v), block_of(bundle, FORCING, v));
    return FINISHED;
}

static Status settle(Flow *flow) {
    Settling settling;
    begin_settling(flow, &settling);
    const Status status = advance_to_rest(flow);
    return status == FINISHED ? end_settling(flow, &settling) : status;
}
