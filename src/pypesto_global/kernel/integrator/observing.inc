/* The outputs at the times of the rows. */
#pragma once

/* The rows of one run that are still to be observed. */
typedef struct {
    const Experiments *experiments;
    Observations *into;
    int run;
    int row;
    int end;
} Cursor;

/* The sensitivities at a time within a step are a weighted sum of the first four buffers. */
typedef struct {
    double t;
    const double *x;
    int n_buffers;
    double weights[4];
} Moment;

static inline double next_time(const Cursor *at) {
    return at && at->row < at->end ? at->experiments->time[at->row] : INFINITY;
}

static inline size_t cell_of(const Layout *layout, int run, int row) {
    return layout->first_cell[run] + (size_t)(row - layout->first_row[run]) * layout->stride[run];
}

/* `row` begins at the bundle's first lane, and `width` of its cells are this block's. */
static inline void write_slopes(const Bundle *bundle, int which, const double *slopes,
                                const Moment *moment, double *restrict row, int width) {
    const int *by = slope_input + first_slope[which];
    const int count = first_slope[which + 1] - first_slope[which];
    for (int v = 0; v < width / LANES; v++) {
        Lanes sum = {0};
        for (int k = 0; k < count && v < bundle->n_vectors; k++) {
            if (by[k] >= N_STATES) continue;
            Lanes s = moment->weights[STATE] * block_of(bundle, STATE, v)[by[k]];
            if (moment->n_buffers > 1)
                for (Buffer buffer = RATE; buffer <= NEXT_RATE; buffer++)
                    s += moment->weights[buffer] * block_of(bundle, buffer, v)[by[k]];
            sum += slopes[k] * s;
        }
        ((Lanes *)row)[v] = sum;
    }
    for (int k = 0; k < count; k++) {
        if (by[k] < BY_PARAMETER) continue;
        const int cell = bundle->column[by[k] - BY_PARAMETER] - bundle->first_vector * LANES;
        if (cell >= 0 && cell < width) row[cell] += slopes[k];
    }
}

static void record_slopes(Flow *flow, int which, const double *slopes, const Moment *moment,
                          Slot output) {
    for (int k = first_slope[which]; k < first_slope[which + 1]; k++) {
        const Slot from = slot_of_input(slope_input[k], STATE);
        const double slope = slopes[k - first_slope[which]];
        if (from.buffer == PARAMETER) add_scaled(flow, output, from, slope);
        for (int buffer = 0; buffer < moment->n_buffers && from.buffer == STATE; buffer++)
            add_scaled(flow, output, (Slot){buffer, from.index}, slope * moment->weights[buffer]);
    }
}

/* Of the cursor's row: its observable, or its noise factor. */
static inline double observed(Flow *flow, const Cursor *at, const Moment *moment, int is_noise) {
    const Layout *layout = at->experiments->layout;
    const int which = at->experiments->observable[at->row] + is_noise * FIRST_SIGMA;
    if (!flow->task->is_sensitive) return formula(which, moment->t, moment->x, moment->x, flow->c);
    double slopes[MOST_SLOPES + 1];
    const double value =
        formula_with_slopes(which, moment->t, moment->x, moment->x, flow->c, slopes);
    if (flow->tape) {
        record_slopes(flow, which, slopes, moment, (Slot){OUTPUT, 2 * at->row + is_noise});
        return value;
    }
    double *row = (is_noise ? at->into->dc : at->into->dh) + cell_of(layout, at->run, at->row);
    const int first = flow->bundle.first_vector * LANES;
    const int width =
        flow->task->piece.block ? flow->bundle.n_vectors * LANES : layout->stride[at->run] - first;
    write_slopes(&flow->bundle, which, slopes, moment, row + first, width);
    return value;
}

/* All rows that share the next one's time. */
static void observe(Flow *flow, Cursor *at, const Moment *moment) {
    const double time = next_time(at);
    for (; at->row < at->end && next_time(at) == time; at->row++) {
        const int computes_noise = at->experiments->layout->computes_noise[at->row];
        const double h = observed(flow, at, moment, 0);
        const double c = computes_noise ? observed(flow, at, moment, 1) : 0;
        if (flow->task->piece.block) continue;
        at->into->h[at->row] = h;
        if (computes_noise) at->into->c[at->row] = c;
    }
}

static void observe_here(Flow *flow, Cursor *at) {
    const Moment moment = {flow->t, flow->x, 1, {1}};
    observe(flow, at, &moment);
}

/* With Hermite's interpolation of the sensitivities. */
static void observe_within(Flow *flow, Cursor *at, double end) {
    const double h = end - flow->t;
    double x[N_STATES];
    while (next_time(at) < end) {
        const double t = next_time(at);
        const double u = (t - flow->t) / h;
        const double late = u * u * (3 - 2 * u);
        const Moment moment = {
            t, x, 4, {1 - late, h * u * (1 - u) * (1 - u), late, h * u * u * (u - 1)}};
        interpolate(&flow->step, t - flow->t, x);
        observe(flow, at, &moment);
    }
}
