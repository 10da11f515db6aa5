/* The model's rates, its LU and the step of the states, compiled once more for vectors. Each lane
 * has a time and a step size of its own, so no run depends on its neighbours. */

#define IS_ABREAST
#include "prelude.h"
#include "simulator.h"

#include "model.h"

#include "abreast.h"

#if HAS_TEAM
#include "elimination.h"
#include "steps.h"

struct Team {
    Real c[N_CONSTANTS + 1];
    Real x[N_STATES];
    Real f[N_STATES];
    Real by_state[N_JACOBIAN + 1];
    Real by_time[N_STATES];
    Step step;
};

Team *new_team(void) { return calloc(1, sizeof(Team)); }

static inline void into_lane(int count, const double *from, Real *to, int lane) {
    for (int k = 0; k < count; k++) to[k][lane] = from[k];
}

static inline void from_lane(int count, const Real *from, double *to, int lane) {
    for (int k = 0; k < count; k++) to[k] = from[k][lane];
}

void factor_abreast(Team *team, int count, const Matrix *matrices) {
    Real shift = {0};
    for (int lane = 0; lane < count; lane++) {
        into_lane(N_JACOBIAN, matrices[lane].by_state, team->by_state, lane);
        shift[lane] = matrices[lane].shift;
    }
    factor(team->by_state, shift, team->step.lu);
    for (int lane = 0; lane < count; lane++)
        from_lane(N_FACTORS, team->step.lu, matrices[lane].lu, lane);
}

#if MANY_RUNS
static void take_in(Team *team, const Stride *stride, int lane) {
    if (stride->c) into_lane(N_CONSTANTS, stride->c, team->c, lane);
    into_lane(N_STATES, stride->x, team->x, lane);
    into_lane(N_STATES, stride->f, team->f, lane);
    into_lane(N_JACOBIAN, stride->by_state, team->by_state, lane);
    if (HAS_TIME) into_lane(N_STATES, stride->by_time, team->by_time, lane);
}

static void hand_out(const Step *step, const Stride *stride, int lane) {
    from_lane(N_STATES, step->change, stride->change, lane);
    from_lane(N_STATES, step->bend, stride->bend, lane);
    from_lane(N_STATES, step->twist, stride->twist, lane);
    from_lane(N_STATES, step->weight, stride->weight, lane);
}

void step_abreast(Team *team, const Tolerances *tolerances, Stride *strides) {
    const Real t = LANEWISE(strides[lane].t);
    const Origin from = {t, team->x, team->c, team->f, team->by_state, team->by_time, tolerances};
    int any_checks_inside = 0;
    for (int lane = 0; lane < ABREAST; lane++)
        if (strides[lane].x) take_in(team, strides + lane, lane);
    const Real error = rodas(&from, LANEWISE(strides[lane].h), &team->step);
    for (int lane = 0; lane < ABREAST; lane++) {
        Stride *stride = strides + lane;
        stride->error = error[lane];
        stride->checks_inside &= stride->error <= 1;
        any_checks_inside |= stride->checks_inside;
        if (stride->x && stride->error <= 1) hand_out(&team->step, stride, lane);
    }
    if (!any_checks_inside) return;
    const Real inside = interpolation_error(&team->step, team->c);
    for (int lane = 0; lane < ABREAST; lane++)
        if (strides[lane].checks_inside) strides[lane].error = larger(error[lane], inside[lane]);
}
#endif
#endif
