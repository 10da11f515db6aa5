/* What is done to the sensitivities. Each operation is carried out on the lanes, or recorded.
 *
 * They obey the linear equation S' = J S + F, and follow an accepted step with Kvaerno's L-stable
 * ESDIRK of order 3 (2004). Its last two stages lie at the step's end, where the next step needs J
 * anyway, and it needs no second derivatives. */
#pragma once

#define GAMMA 0.4358665215084590

/* Its coefficients, over GAMMA. */
#define A31 ((-4 * GAMMA * GAMMA + 6 * GAMMA - 1) / (4 * GAMMA * GAMMA))
#define A32 ((1 - 2 * GAMMA) / (4 * GAMMA * GAMMA))
#define A41 ((6 * GAMMA - 1) / (12 * GAMMA * GAMMA))
#define A42 (-1 / ((24 * GAMMA - 12) * GAMMA * GAMMA))
#define A43 ((-6 * GAMMA * GAMMA + 6 * GAMMA - 1) / ((6 * GAMMA - 3) * GAMMA))

static void add_scaled(Flow *flow, Slot to, Slot from, double factor) {
    const Bundle *bundle = &flow->bundle;
    if (flow->tape) {
        record(flow->tape, (Entry){ADD, to, from, factor});
    } else if (from.buffer == PARAMETER) {
        const int lane = lane_of_parameter(bundle, from.index);
        if (lane >= 0) block_of(bundle, to.buffer, lane / LANES)[to.index][lane % LANES] += factor;
    } else {
        for (int v = 0; v < bundle->n_vectors; v++)
            block_of(bundle, to.buffer, v)[to.index] +=
                factor * block_of(bundle, from.buffer, v)[from.index];
    }
}

static void copy_buffer(Flow *flow, Buffer to, Buffer from) {
    if (flow->tape) record(flow->tape, (Entry){COPY, {to, 0}, {from, 0}, 0});
    memcpy(flow->bundle.buffers[to], flow->bundle.buffers[from], buffer_bytes(&flow->bundle));
}

static void clear_buffer(Flow *flow, Buffer buffer) {
    if (flow->tape) record(flow->tape, (Entry){.operation = CLEAR, .to.buffer = buffer});
    memset(flow->bundle.buffers[buffer], 0, buffer_bytes(&flow->bundle));
}

static inline Slot slot_of_input(int by, Buffer old_buffer) {
    if (by >= BY_PARAMETER) return (Slot){PARAMETER, by - BY_PARAMETER};
    if (by == BY_TIME) return (Slot){DELAY, 0};
    return by >= BY_OLD_STATE ? (Slot){old_buffer, by - BY_OLD_STATE} : (Slot){STATE, by};
}

/* The value of a formula. Its sensitivities, times `factor`, are added to a slot. */
static double chain(Flow *flow, int which, const double *old, Buffer old_buffer, Slot to,
                    double factor) {
    if (!is_tracking(flow)) return formula(which, flow->t, flow->x, old, flow->c);
    double slopes[MOST_SLOPES + 1];
    const double value = formula_with_slopes(which, flow->t, flow->x, old, flow->c, slopes);
    for (int k = first_slope[which]; k < first_slope[which + 1]; k++) {
        const double slope = slopes[k - first_slope[which]];
        add_scaled(flow, to, slot_of_input(slope_input[k], old_buffer), factor * slope);
    }
    return value;
}

static void set_lanes(Bundle *bundle, const int *column, int first_vector, int n_vectors) {
    bundle->column = column;
    bundle->first_vector = first_vector;
    bundle->n_vectors = n_vectors;
    bundle->n_forced = 0;
    for (int k = 0; k < N_FORCING && n_vectors; k++) {
        const int lane = lane_of_parameter(bundle, forcing_parameter[k]);
        if (lane < 0) continue;
        const int vector = lane / LANES * N_STATES + forcing_row[k];
        bundle->forced_entry[bundle->n_forced] = k;
        bundle->forced_cell[bundle->n_forced] = vector * LANES + lane % LANES;
        bundle->n_forced++;
    }
    memset(bundle->buffers[FORCING], 0, buffer_bytes(bundle));
    memset(bundle->buffers[INNER_FORCING], 0, buffer_bytes(bundle));
    memset(bundle->buffers[DELAY], 0, buffer_bytes(bundle));
}

static inline void spread_forcing(const Bundle *bundle, const Linearization *at, Buffer buffer) {
    double *cells = (double *)bundle->buffers[buffer];
    for (int k = 0; k < bundle->n_forced; k++) cells[bundle->forced_cell[k]] = 0;
    for (int k = 0; k < bundle->n_forced; k++)
        cells[bundle->forced_cell[k]] += at->by_parameter[bundle->forced_entry[k]];
}

/* An effect counts from where doubling the parameter would change a state by a tenth. */
static void reset_largest_effects(Flow *flow) {
    const Bundle *bundle = &flow->bundle;
    for (int v = 0; v < bundle->n_vectors; v++) *block_of(bundle, LARGEST, v) = (Lanes){0};
    for (int j = 0; j < N_PARAMETERS && bundle->n_vectors; j++) {
        const int lane = lane_of_parameter(bundle, j);
        if (!reaches_states[j] || lane < 0) continue;
        const double size = flow->c[j] ? flow->c[j] : 1;
        const double least = 0.1 / (flow->task->tolerances->relative * size);
        (*block_of(bundle, LARGEST, lane / LANES))[lane % LANES] += least * least;
    }
}

/* S' = J S + F. Later steps get it from their last stage. */
static void restart_rate(Flow *flow) {
    const Bundle *bundle = &flow->bundle;
    if (flow->tape) record_here(flow, RESTART_RATE, 0);
    spread_forcing(bundle, flow->here, FORCING);
    memcpy(bundle->buffers[RATE], bundle->buffers[FORCING], buffer_bytes(bundle));
    for (int v = 0; v < bundle->n_vectors; v++) {
        const Lanes *s = block_of(bundle, STATE, v);
        Lanes *rate = block_of(bundle, RATE, v);
        for (int k = 0; k < N_JACOBIAN; k++)
            rate[jacobian_row[k]] += flow->here->by_state[k] * s[jacobian_column[k]];
    }
}

/* Leaves the third stage in `stage`. */
static inline void esdirk_stages(Bundle *bundle, int v, double shift) {
    const Lanes *s = block_of(bundle, STATE, v);
    const Lanes *k1 = block_of(bundle, RATE, v);
    const Lanes *inner_forcing = block_of(bundle, INNER_FORCING, v);
    const Lanes *forcing = block_of(bundle, FORCING, v);
    Lanes *restrict end = block_of(bundle, NEXT_STATE, v);
    Lanes *restrict k4 = block_of(bundle, NEXT_RATE, v);
    Lanes *restrict stage = bundle->stage;
    Lanes *restrict known = bundle->known;
    EACH_STATE {
        const Lanes start = shift * s[i] + k1[i];
        known[i] = start;
        stage[i] = start + inner_forcing[i];
    }
    solve_lanes(bundle->lu_inner, stage);
    EACH_STATE {
        const Lanes k2 = shift * stage[i] - known[i];
        const Lanes third = shift * s[i] + A31 * k1[i] + A32 * k2;
        k4[i] = shift * s[i] + A41 * k1[i] + A42 * k2;
        known[i] = third;
        stage[i] = third + forcing[i];
    }
    solve_lanes(bundle->lu_end, stage);
    EACH_STATE {
        const Lanes fourth = k4[i] + A43 * (shift * stage[i] - known[i]);
        known[i] = fourth;
        end[i] = fourth + forcing[i];
    }
    solve_lanes(bundle->lu_end, end);
    EACH_STATE k4[i] = shift * end[i] - known[i];
}

/* The square of the worst lane's, against the largest effect that its parameter has had. */
static inline double esdirk_error(Bundle *bundle, int v, double shift, const double *weight) {
    const Lanes *end = block_of(bundle, NEXT_STATE, v);
    Lanes *stage = bundle->stage;
    Lanes *largest = block_of(bundle, LARGEST, v);
    Lanes error = {0};
    Lanes size = {0};
    double worst = 0;
    EACH_STATE stage[i] = shift * (end[i] - stage[i]);
    solve_lanes(bundle->lu_end, stage);
    EACH_STATE {
        error += stage[i] * weight[i] * (stage[i] * weight[i]);
        size += end[i] * weight[i] * (end[i] * weight[i]);
    }
    for (int lane = 0; lane < LANES; lane++) {
        (*largest)[lane] = larger((*largest)[lane], size[lane]);
        worst = larger(worst, error[lane] / ((*largest)[lane] + 1e-200));
    }
    return worst;
}

static inline double stage_shift(double span) { return 1 / (GAMMA * span); }

/* Fills the next buffers, a time `span` into the step. Returns the error over the tolerance. */
static double follow_step(Flow *flow, double span) {
    Bundle *bundle = &flow->bundle;
    const double tolerance = flow->task->tolerances->slopes;
    double x[N_STATES];
    double worst = 0;
    interpolate(&flow->step, 2 * GAMMA * span, x);
    linearize_all(flow, flow->t + 2 * GAMMA * span, x, &bundle->inner);
    const double shift = stage_shift(span);
    const Matrix matrices[] = {{bundle->inner.by_state, shift, bundle->lu_inner},
                               {flow->next->by_state, shift, bundle->lu_end}};
    factor_all(flow->batch, 2, matrices);
    spread_forcing(bundle, &bundle->inner, INNER_FORCING);
    spread_forcing(bundle, flow->next, FORCING);
    for (int v = 0; v < bundle->n_vectors; v++) {
        esdirk_stages(bundle, v, shift);
        if (tolerance) worst = larger(worst, esdirk_error(bundle, v, shift, flow->step.weight));
    }
    return tolerance ? sqrt(worst) / tolerance : 0;
}

static void record_step(const Flow *flow, double span, double end, const double *x) {
    double *points = record(flow->tape, (Entry){.operation = TAKE_STEP, .number = span});
    if (!points) return;
    points[0] = flow->t + 2 * GAMMA * span;
    interpolate(&flow->step, 2 * GAMMA * span, points + 1);
    points[POINT_SIZE] = end;
    memcpy(points + POINT_SIZE + 1, x, sizeof flow->x);
}

static inline void accept_sensitivities(Flow *flow) {
    if (flow->tape) record(flow->tape, (Entry){.operation = ACCEPT_STEP});
    swap_buffers(&flow->bundle, STATE, NEXT_STATE);
    swap_buffers(&flow->bundle, RATE, NEXT_RATE);
}
