/* The model's rates, its LU and the step of the states, compiled once more for vectors. Each lane
 * has a time and a step size of its own, so no run depends on its neighbours. */

#define IS_ABREAST
#include "prelude.h"
#include "simulator.h"

#include "model.h"

#include "abreast.h"

#if HAS_BATCH
#include "elimination.inc"
#include "steps.inc"

struct Batch {
    Real c[N_CONSTANTS + 1];
    Real x[N_STATES];
    Real f[N_STATES];
    Real by_state[N_JACOBIAN + 1];
    Real by_time[N_STATES];
    Step step;
};

Batch *new_batch(void) { return calloc(1, sizeof(Batch)); }

static inline void into_lane(int count, const double *from, Real *to, int lane) {
    for (int k = 0; k < count; k++) to[k][lane] = from[k];
}

static inline void from_lane(int count, const Real *from, double *to, int lane) {
    for (int k = 0; k < count; k++) to[k] = from[k][lane];
}

void factor_abreast(Batch *batch, int count, const Matrix *matrices) {
    Real shift = {0};
    for (int lane = 0; lane < count; lane++) {
        into_lane(N_JACOBIAN, matrices[lane].by_state, batch->by_state, lane);
        shift[lane] = matrices[lane].shift;
    }
    factor(batch->by_state, shift, batch->step.lu);
    for (int lane = 0; lane < count; lane++)
        from_lane(N_FACTORS, batch->step.lu, matrices[lane].lu, lane);
}

#if MANY_RUNS
static void take_in(Batch *batch, const Stride *stride, int lane) {
    if (stride->c) into_lane(N_CONSTANTS, stride->c, batch->c, lane);
    into_lane(N_STATES, stride->x, batch->x, lane);
    into_lane(N_STATES, stride->f, batch->f, lane);
    into_lane(N_JACOBIAN, stride->by_state, batch->by_state, lane);
    if (HAS_TIME) into_lane(N_STATES, stride->by_time, batch->by_time, lane);
}

static void hand_out(const Step *step, const Stride *stride, int lane) {
    from_lane(N_STATES, step->change, stride->change, lane);
    from_lane(N_STATES, step->bend, stride->bend, lane);
    from_lane(N_STATES, step->twist, stride->twist, lane);
    from_lane(N_STATES, step->weight, stride->weight, lane);
}

void step_abreast(Batch *batch, const Tolerances *tolerances, Stride *strides) {
    const Real t = LANEWISE(strides[lane].t);
    const Origin from = {t,         batch->x, batch->c, batch->f, batch->by_state, batch->by_time,
                         tolerances};
    int any_checks_inside = 0;
    for (int lane = 0; lane < ABREAST; lane++)
        if (strides[lane].x) take_in(batch, strides + lane, lane);
    const Real error = rodas(&from, LANEWISE(strides[lane].h), &batch->step);
    for (int lane = 0; lane < ABREAST; lane++) {
        Stride *stride = strides + lane;
        stride->error = error[lane];
        stride->checks_inside &= stride->error <= 1;
        any_checks_inside |= stride->checks_inside;
        if (stride->x && stride->error <= 1) hand_out(&batch->step, stride, lane);
    }
    if (!any_checks_inside) return;
    const Real inside = interpolation_error(&batch->step, batch->c);
    for (int lane = 0; lane < ABREAST; lane++)
        if (strides[lane].checks_inside) strides[lane].error = larger(error[lane], inside[lane]);
}
#endif
#endif
