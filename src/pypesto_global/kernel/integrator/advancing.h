/* The loop over steps, and the control of their length. */
#pragma once

#define GROWTH 6.0
#define RECORDED_GROWTH 1.4 /* stands in for the error control of the sensitivities */
#define SHORTEST 1e-24      /* step, as a share of the time */
#define LONGEST_WAIT 1e15
enum {
    STEPS_PER_EVENT = 20, /* beyond the limit, so that many doses are not taken for a runaway */
    MOST_EVENTS = 5000
};

typedef struct {
    double h;    /* of the whole step */
    double span; /* up to `end`, where a switch may have cut it short */
    double end;
    int turned;
    double error; /* over the tolerance */
    double share; /* of the span that may be tried again, if a state has crossed zero; else 1 */
    double x[N_STATES];
} Attempt;

typedef struct {
    double growth;
    double last_h; /* of the last accepted step, or 0 */
    double last_error;
} Controller;

/* The sensitivities can have a fast transient where the states have none. */
static void shorten_step(Flow *flow) {
    const int is_unchecked = flow->tape && flow->task->tolerances->slopes;
    const double resolving = (is_unchecked ? 0.1 : 0.5) / fastest_rate(flow);
    flow->h = larger(smaller(flow->h, resolving), 1e3 * SHORTEST * fabs(flow->t));
}

static int is_at_rest(const Flow *flow, double elapsed) {
    const Tolerances *limits = flow->task->tolerances;
    const Step *step = &flow->step;
    const double rate = weighted_norm(step, step->change) * limits->relative / step->h;
    if (!(rate < 1e4 * limits->steady_rate && rate * elapsed < limits->drift)) return 0;
    return rate < larger(limits->steady_rate, 1e-15 * fastest_rate(flow)); /* above rounding */
}

static void step_to(Flow *flow, double h, double end, const Cursor *at, Attempt *attempt) {
    const int checks_inside = HAS_TIME || flow->task->tolerances->relative < 1e-4;
    attempt->h = h;
    attempt->end = end;
    attempt->turned = NO_EVENT;
    attempt->error = rodas(flow, h, &flow->step);
    if (attempt->error <= 1 && checks_inside && next_time(at) < end)
        attempt->error = larger(attempt->error, interpolation_error(flow));
    if (attempt->error <= 1 && N_EVENTS) attempt->turned = find_turn(flow, &attempt->end);
    attempt->span = attempt->end < end ? attempt->end - flow->t : h;
}

static void attempt_step(Flow *flow, double last, const Cursor *at, Attempt *attempt) {
    /* A fast transient may take steps that are too short to move the clock. */
    if (flow->t + 1.02 * flow->h >= last)
        step_to(flow, last - flow->t, last, at, attempt);
    else
        step_to(flow, flow->h, flow->t + flow->h, at, attempt);
    /* A switch may mark the peak of a smooth pulse, which only a step that ends there can see. */
    if (HAS_TIME && attempt->span < attempt->h && attempt->span > 1e-9 * fabs(flow->t) + 1e-50) {
        const double planned = attempt->h;
        step_to(flow, attempt->span, attempt->end, at, attempt);
        if (attempt->error < 0.1) attempt->h = planned;
    }
    attempt->share = 1;
    if (!(attempt->error <= 1)) return;
    interpolate(&flow->step, attempt->span, attempt->x);
    const int is_finite = linearize_at(flow, attempt->end, attempt->x, flow->next);
    attempt->share = is_finite ? share_before_zero(flow, attempt->end, attempt->x) : 0;
    if (attempt->share < 1)
        attempt->error = INFINITY;
    else if (flow->bundle.n_vectors)
        attempt->error = larger(follow_step(flow, attempt->span), attempt->error);
}

static void choose_next_step(Flow *flow, const Attempt *attempt, Controller *controller) {
    const int is_unchecked = flow->tape && flow->task->tolerances->slopes;
    const double error = attempt->error + 1e-10;
    double change = 0.9 / sqrt(sqrt(error));
    if (!(attempt->error <= 1)) {
        flow->h = attempt->span * larger(attempt->share < 1 ? attempt->share : change, 0.15);
        controller->growth = 1;
        return;
    }
    if (controller->last_h) { /* Gustafsson's controller foresees an error that is growing. */
        const double trend = attempt->h / controller->last_h;
        change = smaller(change, change * trend * sqrt(sqrt(controller->last_error / error)));
    }
    flow->h = attempt->h * larger(smaller(change, controller->growth), 0.2);
    controller->growth = is_unchecked ? RECORDED_GROWTH : GROWTH;
    controller->last_h = attempt->turned == NO_EVENT ? attempt->h : 0;
    controller->last_error = larger(attempt->error, 1e-2);
}

static void accept_step(Flow *flow, const Attempt *attempt, Cursor *at) {
    Linearization *behind = flow->here;
    if (flow->tape) record_step(flow, attempt->span, attempt->end, attempt->x);
    observe_within(flow, at, attempt->end);
    accept_sensitivities(flow);
    flow->here = flow->next;
    flow->next = behind;
    flow->t = attempt->end;
    memcpy(flow->x, attempt->x, sizeof flow->x);
}

static Status pass_switch(Flow *flow, int turned) {
    double before[N_STATES];
    memcpy(before, flow->here->f, sizeof before);
    const Status status = fire_events(flow, turned);
    flow->n_events++;
    if (memcmp(before, flow->here->f, sizeof before)) shorten_step(flow);
    return status;
}

static Status may_go_on(Flow *flow, double last) {
    const int for_events = STEPS_PER_EVENT * (int)smaller(flow->n_events, MOST_EVENTS);
    if (*flow->task->cancelled) return CANCELLED;
    if (flow->t > LONGEST_WAIT && last == INFINITY) return NO_STEADY_STATE;
    if (++flow->n_steps - for_events > flow->task->tolerances->max_steps) return TOO_MANY_STEPS;
    return FINISHED;
}

/* Integrates to the time `last` and observes on the way, or to a steady state if that is inf. */
static Status advance(Flow *flow, double last, Cursor *at) {
    const double begin = flow->t;
    Controller controller = {.growth = GROWTH};
    Attempt attempt;
    flow->h = last < INFINITY ? 0.02 * (last - begin) : 1;
    shorten_step(flow);
    for (;;) {
        while (next_time(at) <= flow->t) observe_here(flow, at);
        if (flow->t >= last) return FINISHED;
        Status status = may_go_on(flow, last);
        if (status != FINISHED) return status;
        attempt_step(flow, last, at, &attempt);
        choose_next_step(flow, &attempt, &controller);
        if (!(attempt.error <= 1)) {
            if (!(flow->h > SHORTEST * fabs(flow->t) + 1e-200)) return STEP_TOO_SMALL;
            continue;
        }
        accept_step(flow, &attempt, at);
        if (attempt.turned != NO_EVENT) {
            status = pass_switch(flow, attempt.turned);
            if (status != FINISHED) return status;
        } else if (last == INFINITY && is_at_rest(flow, flow->t - begin)) {
            return FINISHED;
        }
    }
}
