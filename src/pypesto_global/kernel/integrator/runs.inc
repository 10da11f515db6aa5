/* One run, from its pre-equilibration to its last row. */
#pragma once

/* The end of the last pre-equilibration, for the runs that share it. */
typedef struct {
    int family; /* as in Experiments.preequilibration */
    Bookmark mark;
    Lanes *slopes;
    double *cells; /* its part of the tape */
    size_t n_cells;
} Rest;

typedef struct {
    Flow *flow;
    Tape tape;
    Cursor at;
    Integration integration; /* Between two calls, it is over only if the run is. */
    Settling settling;
    int is_settling;
    int has_retired; /* since no run is left */
} Runner;

static void set_inputs(Flow *flow, const double *inputs, const int *source) {
    for (int j = 0; j < FIRST_SWITCH; j++) {
        const int is_mapped = j < N_PARAMETERS && source[j] >= 0;
        set_input(flow, j, is_mapped ? flow->task->values[source[j]] : inputs[j]);
    }
}

static Status start(Flow *flow, double t, int first_formula) {
    double x[N_STATES];
    flow->t = t;
    flow->n_steps = 0;
    flow->n_events = 0;
    update_constants(flow);
    clear_buffer(flow, NEW_STATE);
    EACH_STATE x[i] = chain(flow, first_formula + i, flow->x, STATE, (Slot){NEW_STATE, i}, 1);
    memcpy(flow->x, x, sizeof x);
    copy_buffer(flow, STATE, NEW_STATE);
    reset_largest_effects(flow);
    return fire_events(flow, NO_EVENT);
}

/* A run's first inputs are not recorded, so that its tape does not depend on the run before. */
static void begin_with(Flow *flow, const double *inputs, const int *source) {
    Tape *tape = flow->tape;
    flow->tape = NULL;
    set_inputs(flow, inputs, source);
    for (int event = 0; event < N_EVENTS; event++)
        set_input(flow, FIRST_SWITCH + event, is_on_at_first[event]);
    flow->tape = tape;
}

static void keep_rest(const Flow *flow, int family, Rest *rest) {
    const int is_whole = !flow->tape || flow->tape->held == 0;
    rest->family = is_whole ? family : NO_PREEQUILIBRATION;
    set_bookmark(flow, &rest->mark);
    memcpy(rest->slopes, flow->bundle.buffers[STATE], buffer_bytes(&flow->bundle));
    if (!flow->tape || !is_whole) return;
    rest->n_cells = flow->tape->filled;
    memcpy(rest->cells, flow->tape->cells, rest->n_cells * sizeof(double));
}

static void take_rest(Flow *flow, const Rest *rest) {
    return_to(flow, &rest->mark);
    memcpy(flow->bundle.buffers[STATE], rest->slopes, buffer_bytes(&flow->bundle));
    if (!flow->tape) return;
    memcpy(flow->tape->cells, rest->cells, rest->n_cells * sizeof(double));
    flow->tape->position = rest->n_cells;
    flow->tape->filled = rest->n_cells;
}

static Status preequilibrate(Flow *flow, const Cursor *at, Rest *rest) {
    const Experiments *e = at->experiments;
    const int run = at->run;
    begin_with(flow, e->inputs_before + run * FIRST_SWITCH, e->source + run * N_PARAMETERS);
    if (rest && rest->family == e->preequilibration[run]) {
        take_rest(flow, rest);
        return FINISHED;
    }
    Status status = start(flow, e->start_before[run], FIRST_START);
    if (status == FINISHED) status = settle(flow);
    if (status == FINISHED && rest) keep_rest(flow, e->preequilibration[run], rest);
    at->into->n_steps += flow->n_steps;
    return status;
}

static Status start_run(Flow *flow, const Cursor *at, Rest *rest) {
    const Experiments *e = at->experiments;
    const double *inputs = e->inputs + at->run * FIRST_SWITCH;
    const int *source = e->source + at->run * N_PARAMETERS;
    if (e->preequilibration[at->run] == NO_PREEQUILIBRATION) {
        begin_with(flow, inputs, source);
        return start(flow, e->start[at->run], FIRST_START);
    }
    const Status status = preequilibrate(flow, at, rest);
    if (status != FINISHED) return status;
    set_inputs(flow, inputs, source);
    return start(flow, e->start[at->run], FIRST_RESTART);
}

/* The rows that are left after the last time belong to the steady state. */
static Status after_integration(Runner *runner) {
    Flow *flow = runner->flow;
    Status status = FINISHED;
    if (runner->is_settling) {
        status = end_settling(flow, &runner->settling);
        if (status == FINISHED) observe_here(flow, &runner->at);
    } else if (runner->at.row < runner->at.end) {
        runner->is_settling = 1;
        begin_settling(flow, &runner->settling);
        return begin_integration(flow, &runner->integration, INFINITY, NULL);
    }
    runner->at.into->n_steps += flow->n_steps;
    return status;
}

/* Of the cursor's run. With no `rest`, it shares no pre-equilibration. */
static Status begin_run(Runner *runner, Rest *rest) {
    Cursor *at = &runner->at;
    const double *times = at->experiments->time;
    at->row = at->experiments->layout->first_row[at->run];
    at->end = at->experiments->layout->first_row[at->run + 1];
    runner->is_settling = 0;
    int last = at->end - 1;
    while (last >= at->row && times[last] == INFINITY) last--;
    Status status = start_run(runner->flow, at, rest);
    if (status != FINISHED) return status;
    const double until = last >= at->row ? times[last] : runner->flow->t;
    status = begin_integration(runner->flow, &runner->integration, until, at);
    return status == FINISHED && runner->integration.is_over ? after_integration(runner) : status;
}

/* After its planned step has been taken. */
static Status continue_run(Runner *runner) {
    const Status status = continue_integration(runner->flow, &runner->integration);
    return status == FINISHED && runner->integration.is_over ? after_integration(runner) : status;
}
