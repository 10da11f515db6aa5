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

static inline void write_slopes(const Bundle *bundle, int which, const double *slopes,
                                const Moment *moment, double *restrict row, int stride) {
    const int *by = slope_input + first_slope[which];
    const int count = first_slope[which + 1] - first_slope[which];
    for (int v = 0; v < stride / LANES; v++) {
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
        const int column = by[k] >= BY_PARAMETER ? bundle->column[by[k] - BY_PARAMETER] : -1;
        if (column >= 0) row[column] += slopes[k] * share_of(bundle, by[k] - BY_PARAMETER);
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
    write_slopes(&flow->bundle, which, slopes, moment, row, layout->stride[at->run]);
    return value;
}

/* All rows that share the next one's time. */
static void observe(Flow *flow, Cursor *at, const Moment *moment) {
    const double time = next_time(at);
    const int first = at->row;
    Watch *watch = flow->task->watch;
    for (; at->row < at->end && next_time(at) == time; at->row++) {
        at->into->h[at->row] = observed(flow, at, moment, 0);
        if (at->experiments->layout->computes_noise[at->row])
            at->into->c[at->row] = observed(flow, at, moment, 1);
    }
    if (watch) watch->see(watch, first, at->row);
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
