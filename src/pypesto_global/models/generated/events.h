/* Switches and events. Switches are frozen during a step, so each step sees a smooth model. */

enum {
    FIRST_SIGMA = N_OBSERVABLES,
    FIRST_START = 2 * N_OBSERVABLES,
    FIRST_RESTART = FIRST_START + N_STATES,
    FIRST_ROOT = FIRST_RESTART + N_STATES,
    FIRST_JUMP = FIRST_ROOT + N_EVENTS,
};
/* The inputs that a formula has slopes by. */
enum { BY_OLD_STATE = N_STATES, BY_TIME_ITSELF = 2 * N_STATES, BY_PARAMETER };
enum { LONGEST_CASCADE = 100 };

static void update_constants(Flow *flow) {
    set_constants(flow->c);
    if (flow->is_sensitive) set_slope_constants(flow->c);
}

/* The value of a formula. Its sensitivities are added to every `stride`-th vector of `into`. */
static double chain(const Flow *flow, int which, const double *old, const Lanes *s_old, Lanes *into,
                    int stride) {
    if (!flow->n_vectors) return formula(which, flow->t, flow->x, old, flow->c);
    double slopes[MOST_SLOPES + 1];
    const double value = formula_with_slopes(which, flow->t, flow->x, old, flow->c, slopes);
    for (int k = first_slope[which]; k < first_slope[which + 1]; k++) {
        const int by = slope_input[k];
        const double slope = slopes[k - first_slope[which]];
        if (by >= BY_PARAMETER) {
            const int lane = flow->column[by - BY_PARAMETER];
            if (lane >= 0) into[lane / LANES * stride][lane % LANES] += slope;
            continue;
        }
        for (int v = 0; v < flow->n_vectors; v++)
            into[v * stride] += slope
                                * (by == BY_TIME_ITSELF ? flow->delay[v]
                                   : by >= BY_OLD_STATE ? s_old[v * N_STATES + by - BY_OLD_STATE]
                                                        : flow->s[v * N_STATES + by]);
    }
    return value;
}

static inline int has_turned(const Flow *flow, const double *g, int e) {
    return flow->c[FIRST_SWITCH + e] ? g[e] < 0 : g[e] >= 0;
}

static inline int first_turned(const Flow *flow, double t, const double *x, double *g) {
    roots(t, x, flow->c, g);
    for (int e = 0; e < N_EVENTS; e++)
        if (has_turned(flow, g, e)) return e;
    return -1;
}

/* If a switch turns by `*end`, moves that to just past the first turn, and returns which it is. */
static int find_turn(const Flow *flow, const Step *step, double *end) {
    double before[N_EVENTS + 1], after[N_EVENTS + 1], g[N_EVENTS + 1], x[N_STATES];
    double low = step->t, high = *end;
    interpolate(step, step->h, x);
    int turned = first_turned(flow, high, x, after);
    if (turned < 0) return -1;
    roots(low, step->x0, flow->c, before);
    for (int attempt = 1; attempt < 300; attempt++) {
        const double margin = 4e-16 * larger(fabs(low), fabs(high)) + 1e-30 * step->h;
        if (high - low <= 2.5 * margin) break;
        double share = 1;
        for (int e = 0; e < N_EVENTS; e++)
            if (has_turned(flow, after, e))
                share = smaller(before[e] / (before[e] - after[e]), share);
        if (attempt % 4 == 0) share = 0.5;
        const double t = smaller(larger(low + share * (high - low), low + margin), high - margin);
        interpolate(step, t - step->t, x);
        const int found = first_turned(flow, t, x, g);
        memcpy(found < 0 ? before : after, g, sizeof g);
        *(found < 0 ? &low : &high) = t;
        if (found >= 0) turned = found;
    }
    *end = high;
    return turned;
}

/* How the time of the event moves with each parameter. */
static void set_delay(Flow *flow, int event) {
    const int which = FIRST_ROOT + event;
    double slopes[MOST_SLOPES + 1], speed = 0;
    formula_with_slopes(which, flow->t, flow->x, flow->x, flow->c, slopes);
    for (int k = first_slope[which]; k < first_slope[which + 1]; k++) {
        const int by = slope_input[k];
        if (by < BY_PARAMETER)
            speed += slopes[k - first_slope[which]] * (by < N_STATES ? flow->here->f[by] : 1);
    }
    memset(flow->s_next, 0, flow->n_vectors * sizeof(Lanes));
    chain(flow, which, flow->x, flow->s, flow->s_next, 1);
    for (int v = 0; v < flow->n_vectors; v++)
        flow->delay[v] = flow->s_next[v] * (speed ? -1 / speed : 0);
}

/* Between sensitivities at a fixed time and those at the event's own, moving time. */
static void move_with_delay(Flow *flow, double sign) {
    for (int v = 0; v < flow->n_vectors; v++)
        EACH_STATE flow->s[v * N_STATES + i] += sign * flow->here->f[i] * flow->delay[v];
}

static void jump(Flow *flow, int event, const double *old, const Lanes *s_old) {
    const size_t size = flow->n_vectors * N_STATES * sizeof(Lanes);
    double x[N_STATES];
    memcpy(x, flow->x, sizeof x);
    memcpy(flow->s_next, flow->s, size);
    for (int k = first_jump[event]; k < first_jump[event + 1]; k++)
        x[jump_state[k]] +=
            chain(flow, FIRST_JUMP + k, old, s_old, flow->s_next + jump_state[k], N_STATES);
    memcpy(flow->x, x, sizeof x);
    memcpy(flow->s, flow->s_next, size);
}

/* Turns the switches and fires their events. `cause` is the one that ended a step, or -1. */
static Status fire_events(Flow *flow, int cause) {
    const size_t size = flow->n_vectors * N_STATES * sizeof(Lanes);
    double g[N_EVENTS + 1], old[N_STATES];
    int fires[N_EVENTS + 1];
    if (flow->n_vectors && cause >= 0) {
        set_delay(flow, cause);
        move_with_delay(flow, 1);
    }
    for (int round = 0; first_turned(flow, flow->t, flow->x, g) >= 0; round++) {
        if (round == LONGEST_CASCADE) return TOO_MANY_STEPS;
        for (int e = 0; e < N_EVENTS; e++) {
            fires[e] = has_turned(flow, g, e) && g[e] >= 0;
            if (has_turned(flow, g, e)) flow->c[FIRST_SWITCH + e] = fires[e];
        }
        update_constants(flow);
        memcpy(old, flow->x, sizeof old);
        memcpy(flow->ds_next, flow->s, size);
        for (int rank = 0; rank < N_EVENTS; rank++) {
            const int e = event_order[rank];
            if (fires[e] && first_jump[e] < first_jump[e + 1])
                jump(flow, e, sees_trigger_time[e] ? old : flow->x,
                     sees_trigger_time[e] ? flow->ds_next : flow->s);
        }
    }
    if (!linearize_at(flow, flow->t, flow->x, flow->here)) return NOT_FINITE;
    if (flow->n_vectors) {
        move_with_delay(flow, -1);
        memset(flow->delay, 0, flow->n_vectors * sizeof(Lanes));
        restart_sensitivities(flow);
    }
    return FINISHED;
}
