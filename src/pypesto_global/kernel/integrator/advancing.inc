/* The steps from one time to another, and the control of their length. The caller owns the loop, so
 * that several runs can take their steps side by side. */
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
    int checks_inside;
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

/* To the time `last`, with the observations on the way; or to a steady state, if that is inf. */
typedef struct {
    double begin;
    double last;
    Cursor *at;
    int is_over;
    Controller controller;
    Attempt attempt; /* which is planned, unless it is over */
} Integration;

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

static void plan_attempt(const Flow *flow, Integration *integration, double h, double end) {
    const int is_exacting = HAS_TIME || flow->task->tolerances->relative < 1e-4;
    integration->attempt.h = h;
    integration->attempt.end = end;
    integration->attempt.checks_inside = is_exacting && next_time(integration->at) < end;
}

static void step_alone(Flow *flow, Attempt *attempt) {
    const Linearization *at = flow->here;
    const Origin from = {
        flow->t, flow->x, flow->c, at->f, at->by_state, at->by_time, flow->task->tolerances};
    attempt->error = rodas(&from, attempt->h, &flow->step);
    if (attempt->error <= 1 && attempt->checks_inside)
        attempt->error = larger(attempt->error, interpolation_error(&flow->step, flow->c));
}

/* In place of `step_alone`: what a batch needs for it. */
static inline Stride stride_of(Flow *flow, const Attempt *attempt) {
    Step *step = &flow->step;
    const double *c = flow->has_new_constants ? flow->c : NULL;
    flow->has_new_constants = 0;
    step->t = flow->t;
    step->h = attempt->h;
    memcpy(step->x0, flow->x, sizeof flow->x);
    return (Stride){
        .c = c,
        .x = flow->x,
        .f = flow->here->f,
        .by_state = flow->here->by_state,
        .by_time = flow->here->by_time,
        .t = flow->t,
        .h = attempt->h,
        .checks_inside = attempt->checks_inside,
        .change = step->change,
        .bend = step->bend,
        .twist = step->twist,
        .weight = step->weight,
    };
}

static void end_at_first_turn(const Flow *flow, Attempt *attempt) {
    const double planned = attempt->end;
    attempt->turned = attempt->error <= 1 && N_EVENTS ? find_turn(flow, &attempt->end) : NO_EVENT;
    attempt->span = attempt->end < planned ? attempt->end - flow->t : attempt->h;
}

static void judge_attempt(Flow *flow, Integration *integration) {
    Attempt *attempt = &integration->attempt;
    end_at_first_turn(flow, attempt);
    /* A switch may mark the peak of a smooth pulse, which only a step that ends there can see. */
    if (HAS_TIME && attempt->span < attempt->h && attempt->span > 1e-9 * fabs(flow->t) + 1e-50) {
        const double planned = attempt->h;
        plan_attempt(flow, integration, attempt->span, attempt->end);
        step_alone(flow, attempt);
        end_at_first_turn(flow, attempt);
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

static Status plan_step(Flow *flow, Integration *integration) {
    const double last = integration->last;
    while (next_time(integration->at) <= flow->t) observe_here(flow, integration->at);
    integration->is_over = flow->t >= last;
    if (integration->is_over) return FINISHED;
    /* A fast transient may take steps that are too short to move the clock. */
    if (flow->t + 1.02 * flow->h >= last)
        plan_attempt(flow, integration, last - flow->t, last);
    else
        plan_attempt(flow, integration, flow->h, flow->t + flow->h);
    return may_go_on(flow, last);
}

static Status begin_integration(Flow *flow, Integration *integration, double last, Cursor *at) {
    integration->begin = flow->t;
    integration->last = last;
    integration->at = at;
    integration->controller = (Controller){.growth = GROWTH};
    flow->h = last < INFINITY ? 0.02 * (last - flow->t) : 1;
    shorten_step(flow);
    return plan_step(flow, integration);
}

/* After the planned step has been taken. */
static Status continue_integration(Flow *flow, Integration *integration) {
    const Attempt *attempt = &integration->attempt;
    judge_attempt(flow, integration);
    choose_next_step(flow, attempt, &integration->controller);
    if (!(attempt->error <= 1))
        return flow->h > SHORTEST * fabs(flow->t) + 1e-200 ? plan_step(flow, integration)
                                                           : STEP_TOO_SMALL;
    accept_step(flow, attempt, integration->at);
    if (attempt->turned != NO_EVENT) {
        const Status status = pass_switch(flow, attempt->turned);
        return status == FINISHED ? plan_step(flow, integration) : status;
    }
    integration->is_over =
        integration->last == INFINITY && is_at_rest(flow, flow->t - integration->begin);
    return integration->is_over ? FINISHED : plan_step(flow, integration);
}

static Status advance_to_rest(Flow *flow) {
    Integration integration;
    Status status = begin_integration(flow, &integration, INFINITY, NULL);
    while (status == FINISHED && !integration.is_over) {
        step_alone(flow, &integration.attempt);
        status = continue_integration(flow, &integration);
    }
    return status;
}
