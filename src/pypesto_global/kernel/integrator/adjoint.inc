/* Applies the transpose of a tape, from its end to its start. Here a lane belongs to an output, and
 * a buffer holds that output's slopes by what the same buffer holds on the way forward.
 *
 * Since it follows the accepted steps, it needs no step control, and exists wherever the value
 * does. Its cost grows with the outputs, and not with the parameters. */
#pragma once

/* What the transpose of a step solves with: at its inner stage, and at its end. */
typedef struct {
    Linearization at[2];
    double lu[2][N_FACTORS];
} Stages;

#ifdef IS_UNROLLED
enum { STEPS_AT_ONCE = 1 };
#else
enum { STEPS_AT_ONCE = ABREAST / 2 };
#endif

typedef struct {
    Flow *flow; /* for its inputs and its buffers */
    const Layout *layout;
    int run;
    int per_row;         /* outputs: the observable, and perhaps its noise */
    int first_vector;    /* Those before it belong to earlier rows, and are still zero. */
    int is_stale;        /* whether an input has changed since the constants were computed */
    Lanes *by_parameter; /* a block of N_PARAMETERS for each vector */
    Stages *stages;      /* of the steps that come next, which are factored together */
    int n_prepared;
    int n_undone; /* of those */
} Sweep;

#define EACH_VECTOR for (int v = sweep->first_vector; v < sweep->flow->bundle.n_vectors; v++)

static int outputs_per_row(const Layout *layout, int run) {
    for (int row = layout->first_row[run]; row < layout->first_row[run + 1]; row++)
        if (layout->computes_noise[row]) return 2;
    return 1;
}

static int adjoint_vectors(const Layout *layout, const Task *task, int run) {
    const int n_rows = layout->first_row[run + 1] - layout->first_row[run];
    return task->pullback ? 1 : (n_rows * outputs_per_row(layout, run) + LANES - 1) / LANES;
}

static inline int lane_of(const Sweep *sweep, int row, int is_noise) {
    return (row - sweep->layout->first_row[sweep->run]) * sweep->per_row + is_noise;
}

static inline Lanes *adjoint_of(const Sweep *sweep, Slot slot, int v) {
    if (slot.buffer == PARAMETER)
        return sweep->by_parameter + (size_t)v * N_PARAMETERS + slot.index;
    return block_of(&sweep->flow->bundle, slot.buffer, v) + slot.index;
}

static void clear_adjoints(const Sweep *sweep, Buffer buffer) {
    EACH_VECTOR memset(block_of(&sweep->flow->bundle, buffer, v), 0, N_STATES * sizeof(Lanes));
}

static void seed(Sweep *sweep, const Entry *entry) {
    const Pullback *pullback = sweep->flow->task->pullback;
    const int row = entry->to.index / 2;
    const int is_noise = entry->to.index % 2;
    const int lane = pullback ? 0 : lane_of(sweep, row, is_noise);
    const double weight = pullback ? (is_noise ? pullback->by_c : pullback->by_h)[row] : 1;
    if (lane / LANES < sweep->first_vector) sweep->first_vector = lane / LANES;
    if (weight)
        (*adjoint_of(sweep, entry->from, lane / LANES))[lane % LANES] += weight * entry->number;
}

static void linearize_point(Sweep *sweep, const double *point, Linearization *into) {
    if (sweep->is_stale) update_constants(sweep->flow);
    sweep->is_stale = 0;
    linearize_all(sweep->flow, point[0], point + 1, into);
}

/* Adds F' w. */
static inline void pull_forcing(const Sweep *sweep, int v, const Linearization *at,
                                const Lanes *w) {
    Lanes *by_parameter = adjoint_of(sweep, (Slot){PARAMETER, 0}, v);
    for (int k = 0; k < N_FORCING; k++)
        by_parameter[forcing_parameter[k]] += at->by_parameter[k] * w[forcing_row[k]];
}

static void undo_restart(Sweep *sweep, const double *point) {
    const Bundle *bundle = &sweep->flow->bundle;
    const Linearization *at = sweep->flow->here;
    linearize_point(sweep, point, sweep->flow->here);
    EACH_VECTOR {
        Lanes *s = block_of(bundle, STATE, v);
        const Lanes *rate = block_of(bundle, RATE, v);
        for (int k = 0; k < N_JACOBIAN; k++)
            s[jacobian_column[k]] += at->by_state[k] * rate[jacobian_row[k]];
        pull_forcing(sweep, v, at, rate);
    }
    clear_adjoints(sweep, RATE);
}

/* The lines of `esdirk_stages`, transposed and in reverse. */
static inline void undo_stages(const Sweep *sweep, const Stages *stages, int v, double shift) {
    Bundle *bundle = &sweep->flow->bundle;
    Lanes *restrict s = block_of(bundle, STATE, v);
    Lanes *restrict k1 = block_of(bundle, RATE, v);
    Lanes *restrict end = block_of(bundle, NEXT_STATE, v);
    Lanes *restrict k4 = block_of(bundle, NEXT_RATE, v);
    Lanes *restrict stage = bundle->stage;
    Lanes *restrict fourth = bundle->known;
    EACH_STATE end[i] += shift * k4[i];
    solve_transposed(stages->lu[1], end);
    EACH_STATE {
        fourth[i] = end[i] - k4[i];
        stage[i] = shift * A43 * fourth[i];
    }
    solve_transposed(stages->lu[1], stage);
    EACH_STATE {
        const Lanes third = stage[i] - A43 * fourth[i];
        const Lanes k2 = A42 * fourth[i] + A32 * third;
        end[i] += stage[i];
        s[i] += shift * (fourth[i] + third - k2);
        k1[i] += A41 * fourth[i] + A31 * third - k2;
        stage[i] = shift * k2;
    }
    solve_transposed(stages->lu[0], stage);
    EACH_STATE {
        s[i] += shift * stage[i];
        k1[i] += stage[i];
    }
    pull_forcing(sweep, v, stages->at + 1, end);
    pull_forcing(sweep, v, stages->at, stage);
}

/* Those from `end` back, as far as the inputs stay the same. */
static void prepare_steps(Sweep *sweep, const Tape *tape, size_t end) {
    Matrix matrices[2 * STEPS_AT_ONCE];
    int count = 0;
    while (end > 0 && count < STEPS_AT_ONCE) {
        const Entry entry = read_back(tape, &end);
        if (entry.operation == SET_INPUT) break;
        if (entry.operation != TAKE_STEP) continue;
        Stages *stages = sweep->stages + count;
        for (int k = 0; k < 2; k++) {
            linearize_point(sweep, tape->cells + end + k * POINT_SIZE, stages->at + k);
            matrices[2 * count + k] =
                (Matrix){stages->at[k].by_state, stage_shift(entry.number), stages->lu[k]};
        }
        count++;
    }
    factor_all(sweep->flow->batch, 2 * count, matrices);
    sweep->n_prepared = count;
    sweep->n_undone = 0;
}

static void undo_step(Sweep *sweep, double span) {
    const Stages *stages = sweep->stages + sweep->n_undone++;
    EACH_VECTOR undo_stages(sweep, stages, v, stage_shift(span));
}

static void undo_relaxation(Sweep *sweep, const double *point, double shift) {
    Flow *flow = sweep->flow;
    linearize_point(sweep, point, flow->here);
    factor(flow->here->by_state, shift, flow->bundle.lu_end);
    EACH_VECTOR {
        Lanes *s = block_of(&flow->bundle, STATE, v);
        for (int repeat = 0; repeat < RELAXATIONS; repeat++) {
            solve_transposed(flow->bundle.lu_end, s);
            pull_forcing(sweep, v, flow->here, s);
            EACH_STATE s[i] *= shift;
        }
    }
}

static void undo_sum(Sweep *sweep, Slot to, Slot from, double factor) {
    EACH_VECTOR {
        Lanes *source = adjoint_of(sweep, from, v);
        *source += factor * *adjoint_of(sweep, to, v);
    }
}

static void undo(Sweep *sweep, const Entry *entry, const double *points) {
    switch (entry->operation) {
    case ADD:
        if (entry->to.buffer == OUTPUT)
            seed(sweep, entry);
        else
            undo_sum(sweep, entry->to, entry->from, entry->number);
        break;
    case COPY:
        EACH_STATE undo_sum(sweep, (Slot){entry->to.buffer, i}, (Slot){entry->from.buffer, i}, 1);
        clear_adjoints(sweep, entry->to.buffer);
        break;
    case CLEAR: clear_adjoints(sweep, entry->to.buffer); break;
    case SET_INPUT:
        sweep->flow->c[entry->to.index] = entry->number;
        sweep->is_stale = 1;
        break;
    case RESTART_RATE: undo_restart(sweep, points); break;
    case TAKE_STEP: undo_step(sweep, entry->number); break;
    case ACCEPT_STEP:
        swap_buffers(&sweep->flow->bundle, STATE, NEXT_STATE);
        swap_buffers(&sweep->flow->bundle, RATE, NEXT_RATE);
        clear_adjoints(sweep, STATE);
        clear_adjoints(sweep, RATE);
        break;
    case RELAX: undo_relaxation(sweep, points, entry->number); break;
    }
}

/* `inputs` are those at the end of the run. */
static void begin_sweep(Sweep *sweep, int run, const double *inputs) {
    Bundle *bundle = &sweep->flow->bundle;
    sweep->run = run;
    sweep->per_row = outputs_per_row(sweep->layout, run);
    sweep->is_stale = 1;
    sweep->n_prepared = 0;
    sweep->n_undone = 0;
    bundle->n_vectors = adjoint_vectors(sweep->layout, sweep->flow->task, run);
    sweep->first_vector = bundle->n_vectors - 1;
    memcpy(sweep->flow->c, inputs, N_INPUTS * sizeof(double));
    for (Buffer buffer = STATE; buffer <= DELAY; buffer++)
        memset(bundle->buffers[buffer], 0, buffer_bytes(bundle));
    memset(sweep->by_parameter, 0, bundle->n_vectors * (size_t)N_PARAMETERS * sizeof(Lanes));
}

static Status sweep_window(Sweep *sweep, const Tape *tape) {
    for (size_t end = tape->filled; end > 0;) {
        const size_t after = end;
        const Entry entry = read_back(tape, &end);
        if (*sweep->flow->task->cancelled) return CANCELLED;
        if (entry.operation == TAKE_STEP && sweep->n_undone == sweep->n_prepared)
            prepare_steps(sweep, tape, after);
        undo(sweep, &entry, tape->cells + end);
    }
    return FINISHED;
}

static void write_row(const Sweep *sweep, const int *column, int lane, double *row) {
    const Lanes *found = adjoint_of(sweep, (Slot){PARAMETER, 0}, lane / LANES);
    memset(row, 0, sweep->layout->stride[sweep->run] * sizeof(double));
    for (int j = 0; j < N_PARAMETERS; j++)
        if (column[j] >= 0) row[column[j]] += found[j][lane % LANES];
}

static void end_sweep(const Sweep *sweep, const int *column, const int *source,
                      Observations *into) {
    const Layout *layout = sweep->layout;
    const Pullback *pullback = sweep->flow->task->pullback;
    if (pullback) {
        for (int j = 0; j < N_PARAMETERS; j++)
            if (column[j] >= 0) pullback->gradient[source[j]] += sweep->by_parameter[j][0];
        return;
    }
    for (int row = layout->first_row[sweep->run]; row < layout->first_row[sweep->run + 1]; row++) {
        const size_t cell = cell_of(layout, sweep->run, row);
        write_row(sweep, column, lane_of(sweep, row, 0), into->dh + cell);
        if (layout->computes_noise[row])
            write_row(sweep, column, lane_of(sweep, row, 1), into->dc + cell);
    }
}
