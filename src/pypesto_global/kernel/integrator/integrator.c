/* Simulates all experiments of a problem. It keeps no state, so threads may call it at once.
 *
 * It is compiled with each model, as one unit in which each part builds on those before it. */

#include "prelude.h"
#include "simulator.h"

#include "model.h"

#include "elimination.h"
#include "flow.h"
#include "tape.h"
#include "steps.h"
#include "sensitivities.h"
#include "events.h"
#include "observing.h"
#include "advancing.h"
#include "steady_state.h"
#include "adjoint.h"

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

typedef struct {
    const Experiments *experiments;
    Observations *into;
    Flow *flow;
    Bookmark rest;        /* the end of the last pre-equilibration */
    size_t rest_position; /* on the tape */
    int has_rest;
    Tape tape;
    Sweep sweep;
} Simulation;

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
    clear_bank(flow, NEW_STATE);
    EACH_STATE x[i] = chain(flow, first_formula + i, flow->x, STATE, (Slot){NEW_STATE, i}, 1);
    memcpy(flow->x, x, sizeof x);
    copy_bank(flow, STATE, NEW_STATE);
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

static Status preequilibrate(Simulation *s, int run) {
    const Experiments *e = s->experiments;
    Flow *flow = s->flow;
    Bundle *bundle = &flow->bundle;
    begin_with(flow, e->inputs_before + run * FIRST_SWITCH, e->source + run * N_PARAMETERS);
    if (e->preequilibration[run] == SAME_PREEQUILIBRATION && s->has_rest) {
        return_to(flow, &s->rest);
        memcpy(bundle->banks[STATE], bundle->banks[RESTING], bank_bytes(bundle));
        if (flow->tape) rewind_tape(flow->tape, LAST_WINDOW, s->rest_position);
        return FINISHED;
    }
    Status status = start(flow, e->start_before[run], FIRST_START);
    if (status == FINISHED) status = settle(flow);
    s->into->n_steps += flow->n_steps;
    set_bookmark(flow, &s->rest);
    memcpy(bundle->banks[RESTING], bundle->banks[STATE], bank_bytes(bundle));
    s->rest_position = s->tape.position;
    s->has_rest = 1;
    return status;
}

static Status begin_run(Simulation *s, int run) {
    const Experiments *e = s->experiments;
    const double *inputs = e->inputs + run * FIRST_SWITCH;
    const int *source = e->source + run * N_PARAMETERS;
    if (e->preequilibration[run] == NO_PREEQUILIBRATION) {
        begin_with(s->flow, inputs, source);
        return start(s->flow, e->start[run], FIRST_START);
    }
    const Status status = preequilibrate(s, run);
    if (status != FINISHED) return status;
    set_inputs(s->flow, inputs, source);
    return start(s->flow, e->start[run], FIRST_RESTART);
}

static Status run_forward(Simulation *s, int run) {
    const Experiments *e = s->experiments;
    Cursor at = {e, s->into, run, e->layout->first_row[run], e->layout->first_row[run + 1]};
    int last = at.end - 1;
    while (last >= at.row && e->time[last] == INFINITY) last--;
    Status status = begin_run(s, run);
    if (status == FINISHED && last >= at.row) status = advance(s->flow, e->time[last], &at);
    if (status == FINISHED && at.row < at.end) status = settle(s->flow);
    if (status == FINISHED && at.row < at.end) observe_here(s->flow, &at);
    s->into->n_steps += s->flow->n_steps;
    return status;
}

static Status run_backward(Simulation *s, int run) {
    const Experiments *e = s->experiments;
    rewind_tape(&s->tape, LAST_WINDOW, 0);
    Status status = run_forward(s, run);
    if (status != FINISHED) return status;
    begin_sweep(&s->sweep, run, s->flow->c);
    status = sweep_window(&s->sweep, &s->tape);
    for (long window = s->tape.held - 1; window >= 0 && status == FINISHED; window--) {
        s->has_rest = 0; /* Its part of the tape is gone, and must be recorded again. */
        rewind_tape(&s->tape, window, 0);
        status = run_forward(s, run);
        s->has_rest = 0;
        if (status == FINISHED) status = sweep_window(&s->sweep, &s->tape);
    }
    end_sweep(&s->sweep, e->column + run * N_PARAMETERS, e->source + run * N_PARAMETERS, s->into);
    return status;
}

static int goes_backward(const Experiments *e, const Task *task, int run) {
    return task->is_sensitive && (task->pullback || e->is_backward[run]);
}

static int forward_lanes(const Experiments *e, const Task *task, int run) {
    return task->is_sensitive && !goes_backward(e, task, run) ? e->n_lanes[run] : 0;
}

static Status allocate(Simulation *s, const Task *task) {
    const Experiments *e = s->experiments;
    int forward = 0;
    int backward = 0;
    for (int run = 0; run < e->layout->n_runs; run++) {
        forward = larger(forward, (forward_lanes(e, task, run) + LANES - 1) / LANES);
        if (goes_backward(e, task, run))
            backward = larger(backward, adjoint_vectors(e->layout, task, run));
    }
    s->flow = new_flow(task, forward);
    if (!backward) return s->flow ? FINISHED : NO_MEMORY;
    s->tape.window_size = e->tape_size;
    s->tape.cells = malloc((s->tape.window_size + LONGEST_ENTRY) * sizeof(double));
    s->sweep.layout = e->layout;
    s->sweep.flow = new_flow(task, backward);
    s->sweep.by_parameter = malloc((backward * (size_t)N_PARAMETERS + 1) * sizeof(Lanes));
    return s->flow && s->tape.cells && s->sweep.flow && s->sweep.by_parameter ? FINISHED
                                                                              : NO_MEMORY;
}

static Status run_all(Simulation *s, const Task *task) {
    const Experiments *e = s->experiments;
    Status status = FINISHED;
    for (int run = 0; run < e->layout->n_runs && status == FINISHED; run++) {
        s->into->failed_run = run;
        s->flow->tape = goes_backward(e, task, run) ? &s->tape : NULL;
        set_lanes(&s->flow->bundle, e->column + run * N_PARAMETERS, forward_lanes(e, task, run));
        status = s->flow->tape ? run_backward(s, run) : run_forward(s, run);
    }
    return status;
}

static Status simulate(const Experiments *experiments, const Task *task, Observations *into) {
    Simulation s = {.experiments = experiments, .into = into};
    into->n_steps = 0;
    into->failed_run = 0;
#ifdef __SSE2__ /* States decay into subnormal numbers, which some CPUs take 100 cycles for. */
    const unsigned control = _mm_getcsr();
    _mm_setcsr(control | 0x8040);
#endif
    Status status = allocate(&s, task);
    if (status == FINISHED) status = run_all(&s, task);
#ifdef __SSE2__
    _mm_setcsr(control);
#endif
    free(s.flow);
    free(s.tape.cells);
    free(s.sweep.flow);
    free(s.sweep.by_parameter);
    return status;
}

const GeneratedModel generated_model = {simulate, reaches_states, LANES, N_JACOBIAN + N_FACTORS};
