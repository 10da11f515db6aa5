/* Switches and events. Switches are frozen during a step, so each step sees a smooth model. */
#pragma once

enum { LONGEST_CASCADE = 100, NO_EVENT = -1 };

static inline int has_turned(const Flow *flow, const double *g, int event) {
    return flow->c[FIRST_SWITCH + event] ? g[event] < 0 : g[event] >= 0;
}

/* Leaves the roots in `g`. */
static inline int first_turned(const Flow *flow, double t, const double *x, double *g) {
    roots(t, x, flow->c, g);
    for (int event = 0; event < N_EVENTS; event++)
        if (has_turned(flow, g, event)) return event;
    return NO_EVENT;
}

/* If a switch turns by `*end`, moves that to just past the first turn, and returns which it is. */
static int find_turn(const Flow *flow, double *end) {
    const Step *step = &flow->step;
    double before[N_EVENTS + 1];
    double after[N_EVENTS + 1];
    double g[N_EVENTS + 1];
    double x[N_STATES];
    double low = step->t;
    interpolate(step, step->h, x);
    int turned = first_turned(flow, *end, x, after);
    if (turned == NO_EVENT) return NO_EVENT;
    roots(low, step->x0, flow->c, before);
    for (int attempt = 1; attempt < 300; attempt++) {
        const double margin = 4e-16 * larger(fabs(low), fabs(*end)) + 1e-30 * step->h;
        if (*end - low <= 2.5 * margin) break;
        double share = 1;
        for (int event = 0; event < N_EVENTS; event++)
            if (has_turned(flow, after, event))
                share = smaller(before[event] / (before[event] - after[event]), share);
        if (attempt % 4 == 0) share = 0.5; /* The secant alone may creep from one side. */
        const double t = smaller(larger(low + share * (*end - low), low + margin), *end - margin);
        interpolate(step, t - step->t, x);
        const int found = first_turned(flow, t, x, g);
        if (found == NO_EVENT) {
            low = t;
            memcpy(before, g, sizeof g);
        } else {
            *end = t;
            turned = found;
            memcpy(after, g, sizeof g);
        }
    }
    return turned;
}

/* How the time of the event moves with each parameter. */
static void set_delay(Flow *flow, int event) {
    const int which = FIRST_ROOT + event;
    double slopes[MOST_SLOPES + 1];
    double speed = 0;
    formula_with_slopes(which, flow->t, flow->x, flow->x, flow->c, slopes);
    for (int k = first_slope[which]; k < first_slope[which + 1]; k++) {
        const int by = slope_input[k];
        if (by >= BY_PARAMETER) continue;
        speed += slopes[k - first_slope[which]] * (by < N_STATES ? flow->here->f[by] : 1);
    }
    if (!speed) return;
    clear_buffer(flow, NEW_STATE);
    chain(flow, which, flow->x, STATE, (Slot){NEW_STATE, 0}, -1 / speed);
    add_scaled(flow, (Slot){DELAY, 0}, (Slot){NEW_STATE, 0}, 1);
}

/* Between sensitivities at a fixed time and those at the event's own, moving time. */
static void move_with_delay(Flow *flow, double sign) {
    EACH_STATE add_scaled(flow, (Slot){STATE, i}, (Slot){DELAY, 0}, sign * flow->here->f[i]);
}

static void jump(Flow *flow, int event, const double *old) {
    const Buffer old_buffer = sees_trigger_time[event] ? OLD_STATE : STATE;
    double x[N_STATES];
    memcpy(x, flow->x, sizeof x);
    copy_buffer(flow, NEW_STATE, STATE);
    for (int k = first_jump[event]; k < first_jump[event + 1]; k++) {
        const Slot to = {NEW_STATE, jump_state[k]};
        const double *seen = sees_trigger_time[event] ? old : flow->x;
        x[to.index] += chain(flow, FIRST_JUMP + k, seen, old_buffer, to, 1);
    }
    memcpy(flow->x, x, sizeof x);
    copy_buffer(flow, STATE, NEW_STATE);
}

/* Turns the switches whose roots `g` say so, and fires their events. */
static void fire_once(Flow *flow, const double *g) {
    int fires[N_EVENTS + 1];
    double old[N_STATES];
    for (int event = 0; event < N_EVENTS; event++) {
        fires[event] = has_turned(flow, g, event) && g[event] >= 0;
        if (has_turned(flow, g, event)) set_input(flow, FIRST_SWITCH + event, fires[event]);
    }
    update_constants(flow);
    memcpy(old, flow->x, sizeof old);
    copy_buffer(flow, OLD_STATE, STATE);
    for (int rank = 0; rank < N_EVENTS; rank++) {
        const int event = event_order[rank];
        if (fires[event] && first_jump[event] < first_jump[event + 1]) jump(flow, event, old);
    }
}

/* `cause` is the switch that ended a step, or NO_EVENT at a start. */
static Status fire_events(Flow *flow, int cause) {
    const int is_delayed = is_tracking(flow) && cause != NO_EVENT;
    double g[N_EVENTS + 1];
    if (is_delayed) {
        set_delay(flow, cause);
        move_with_delay(flow, 1);
    }
    for (int round = 0; first_turned(flow, flow->t, flow->x, g) != NO_EVENT; round++) {
        if (round == LONGEST_CASCADE) return TOO_MANY_STEPS;
        fire_once(flow, g);
    }
    if (!linearize_at(flow, flow->t, flow->x, flow->here)) return NOT_FINITE;
    if (is_delayed) {
        move_with_delay(flow, -1);
        clear_buffer(flow, DELAY);
    }
    if (is_tracking(flow)) restart_rate(flow);
    return FINISHED;
}
