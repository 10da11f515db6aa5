/* Simulates the experiments of a problem. It keeps no state, so threads may call it at once.
 *
 * It is compiled with each model, as one unit in which each part builds on those before it. */

#include "prelude.h"
#include "simulator.h"

#include "model.h"

#include "abreast.h"
#include "elimination.inc"
#include "steps.inc"
#include "flow.inc"
#include "tape.inc"
#include "depletion.inc"
#include "sensitivities.inc"
#include "events.inc"
#include "observing.inc"
#include "advancing.inc"
#include "steady_state.inc"
#include "adjoint.inc"
#include "runs.inc"

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

enum { MOST_RUNNERS = MANY_RUNS ? ABREAST : 1 };

typedef struct {
    const Experiments *experiments;
    const Task *task;
    Observations *into;
    int n_runners;
    Runner runners[MOST_RUNNERS];
    Batch *batch;
    Rest rest;
    Sweep sweep;
} Simulation;

static int goes_backward(const Simulation *s, int run) {
    return s->task->is_sensitive && (s->task->pullback || s->experiments->is_backward[run]);
}

/* Where a block of the run's vectors ends. The first block has the last ones, and so is not empty
 * unless all are. */
static int end_of_block(const Simulation *s, int run, int block) {
    const int is_forward = s->task->is_sensitive && !goes_backward(s, run);
    const int n_vectors = is_forward ? (s->experiments->n_lanes[run] + LANES - 1) / LANES : 0;
    return n_vectors * (s->task->piece.n_blocks - block) / s->task->piece.n_blocks;
}

static int own_vectors(const Simulation *s, int run) {
    const int block = s->task->piece.block;
    return end_of_block(s, run, block) - end_of_block(s, run, block + 1);
}

/* A step in a batch may round otherwise than one alone, so that must not depend on the cut. */
static int is_always_abreast(const Experiments *e) {
    return MANY_RUNS && e->is_divisible && e->layout->n_runs > 1;
}

/* Alone, so that each window of the tape is from the very same steps. */
static Status record_again(Runner *runner, long window) {
    rewind_tape(&runner->tape, window);
    Status status = begin_run(runner, NULL);
    while (status == FINISHED && !runner->integration.is_over) {
        step_alone(runner->flow, &runner->integration.attempt);
        status = continue_run(runner);
    }
    return status;
}

static Status sweep_back(Simulation *s, Runner *runner) {
    const Experiments *e = s->experiments;
    const int run = runner->at.run;
    const int is_in_windows = runner->tape.held > 0;
    Status status = is_in_windows && MANY_RUNS && e->layout->n_runs > 1
                        ? record_again(runner, LAST_WINDOW)
                        : FINISHED;
    if (status != FINISHED) return status;
    begin_sweep(&s->sweep, run, runner->flow->c);
    status = sweep_window(&s->sweep, &runner->tape);
    for (long window = runner->tape.held - 1; window >= 0 && status == FINISHED; window--) {
        status = record_again(runner, window);
        if (status == FINISHED) status = sweep_window(&s->sweep, &runner->tape);
    }
    end_sweep(&s->sweep, e->column + run * N_PARAMETERS, e->source + run * N_PARAMETERS, s->into);
    return status;
}

/* While its run is over, a runner ends that and takes the next one, if there is any. */
static Status keep_busy(Simulation *s, Runner *runner) {
    const Experiments *e = s->experiments;
    const Piece *piece = &s->task->piece;
    Flow *flow = runner->flow;
    while (runner->integration.is_over && !runner->has_retired) {
        Status status = flow->tape ? sweep_back(s, runner) : FINISHED;
        flow->tape = NULL;
        if (status != FINISHED) return status;
        const int run = __atomic_fetch_add(piece->next_run, 1, __ATOMIC_RELAXED);
        runner->has_retired = run >= piece->end_run;
        if (runner->has_retired || (piece->block && !own_vectors(s, run))) continue;
        runner->at.run = run;
        flow->tape = goes_backward(s, run) ? &runner->tape : NULL;
        rewind_tape(&runner->tape, LAST_WINDOW);
        set_lanes(&flow->bundle, e->column + run * N_PARAMETERS,
                  end_of_block(s, run, piece->block + 1), own_vectors(s, run));
        status = begin_run(runner, &s->rest);
        if (status != FINISHED) return status;
    }
    return FINISHED;
}

/* Returns how many runners had one to take. */
static int take_steps(Simulation *s) {
    Runner *last = NULL;
    int n_busy = 0;
    for (Runner *runner = s->runners; runner < s->runners + s->n_runners; runner++) {
        if (runner->integration.is_over) continue;
        last = runner;
        n_busy++;
    }
    const int is_alone = n_busy == 1 && !is_always_abreast(s->experiments);
    if (is_alone) step_alone(last->flow, &last->integration.attempt);
#if MANY_RUNS
    if (is_alone || !n_busy) return n_busy;
    Stride strides[ABREAST] = {{0}};
    for (int k = 0; k < s->n_runners; k++) {
        Runner *runner = s->runners + k;
        if (!runner->integration.is_over)
            strides[k] = stride_of(runner->flow, &runner->integration.attempt);
    }
    step_abreast(s->batch, s->task->tolerances, strides);
    for (int k = 0; k < s->n_runners; k++)
        s->runners[k].integration.attempt.error = strides[k].error;
#endif
    return n_busy;
}

static Status run_all(Simulation *s) {
    do {
        for (Runner *runner = s->runners; runner < s->runners + s->n_runners; runner++) {
            Status status = runner->integration.is_over ? FINISHED : continue_run(runner);
            if (status == FINISHED) status = keep_busy(s, runner);
            s->into->failed_run = runner->at.run;
            if (status != FINISHED) return status;
        }
    } while (take_steps(s));
    return FINISHED;
}

static double *new_window(const Experiments *e) {
    return malloc((e->tape_size + LONGEST_ENTRY) * sizeof(double));
}

/* Each returns whether there was the memory. */
static int allocate_sweep(Simulation *s, int n_vectors) {
    Sweep *sweep = &s->sweep;
    sweep->layout = s->experiments->layout;
    sweep->flow = new_flow(s->task, s->batch, n_vectors);
    sweep->by_parameter = malloc((n_vectors * (size_t)N_PARAMETERS + 1) * sizeof(Lanes));
    sweep->stages = malloc(STEPS_AT_ONCE * sizeof(Stages));
    s->rest.cells = new_window(s->experiments);
    return sweep->flow && sweep->by_parameter && sweep->stages && s->rest.cells;
}

static int allocate(Simulation *s) {
    const Experiments *e = s->experiments;
    int forward = 0;
    int backward = 0;
    for (int run = 0; run < e->layout->n_runs; run++) {
        forward = larger(forward, own_vectors(s, run));
        if (goes_backward(s, run) && !s->task->piece.block)
            backward = larger(backward, adjoint_vectors(e->layout, s->task, run));
    }
#if HAS_BATCH
    s->batch = new_batch();
    if (!s->batch) return 0;
#endif
    for (Runner *runner = s->runners; runner < s->runners + s->n_runners; runner++) {
        runner->flow = new_flow(s->task, s->batch, forward);
        runner->tape.window_size = e->tape_size;
        runner->tape.cells = backward ? new_window(e) : NULL;
        runner->at = (Cursor){.experiments = e, .into = s->into};
        runner->integration.is_over = 1;
        if (!runner->flow || (backward && !runner->tape.cells)) return 0;
    }
    s->rest.slopes = malloc((forward * (size_t)N_STATES + 1) * sizeof(Lanes));
    return s->rest.slopes && (!backward || allocate_sweep(s, backward));
}

static void release(Simulation *s) {
    for (int k = 0; k < s->n_runners; k++) {
        free(s->runners[k].flow);
        free(s->runners[k].tape.cells);
    }
    free(s->batch);
    free(s->rest.slopes);
    free(s->rest.cells);
    free(s->sweep.flow);
    free(s->sweep.by_parameter);
    free(s->sweep.stages);
    free(s);
}

static Status simulate(const Experiments *experiments, const Task *task, Observations *into) {
    Simulation *s = calloc(1, sizeof(Simulation));
    into->n_steps = 0;
    into->failed_run = 0;
    if (!s) return NO_MEMORY;
    s->experiments = experiments;
    s->task = task;
    s->into = into;
    s->n_runners = smaller(task->piece.most_runners, MOST_RUNNERS);
    s->rest.family = NO_PREEQUILIBRATION;
#ifdef __SSE2__ /* States decay into subnormal numbers, which some CPUs take 100 cycles for. */
    const unsigned control = _mm_getcsr();
    _mm_setcsr(control | 0x8040);
#endif
    const Status status = allocate(s) ? run_all(s) : NO_MEMORY;
#ifdef __SSE2__
    _mm_setcsr(control);
#endif
    release(s);
    return status;
}

static void initial_state(const double *inputs, double *x) {
    const double zero[N_STATES] = {0};
    double c[N_CONSTANTS + 1];
    memcpy(c, inputs, FIRST_SWITCH * sizeof(double));
    for (int event = 0; event < N_EVENTS; event++) c[FIRST_SWITCH + event] = is_on_at_first[event];
    set_constants(c);
    EACH_STATE x[i] = formula(FIRST_START + i, 0, zero, zero, c);
}

const GeneratedModel generated_model = {simulate, initial_state, reaches_states, LANES,
                                        N_JACOBIAN + N_FACTORS};
