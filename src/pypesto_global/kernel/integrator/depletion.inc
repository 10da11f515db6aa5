/* Keeps a step from taking a state below zero. */
#pragma once

static inline int has_crossed_zero(const Flow *flow, const double *x, int i) {
    return (x[i] < 0) & (flow->x[i] >= 0) & (flow->next->f[i] <= 0);
}

/* A substrate that saturates its enzyme falls in a straight line, and a long step takes it through
 * zero and past the rate's pole, where it goes on falling. This finds the states that have crossed
 * zero although their rate forbids it there. Within the tolerance they are set to zero; beyond it,
 * the share of the step before the crossing is returned. */
static double share_before_zero(const Flow *flow, double t, double *x) {
    double at_zero[N_STATES];
    double f[N_STATES];
    double share = 1;
    int any_crossed = 0;
    int any_reset = 0;
    EACH_STATE any_crossed |= has_crossed_zero(flow, x, i);
    if (!any_crossed) return 1;
    EACH_STATE at_zero[i] = has_crossed_zero(flow, x, i) ? 0 : x[i];
    rates(t, at_zero, flow->c, f);
    EACH_STATE {
        if (!has_crossed_zero(flow, x, i) || !(f[i] >= 0)) continue;
        if (x[i] < -flow->task->tolerances->absolute && flow->next->f[i] < 0)
            share = smaller(share, 0.99 * flow->x[i] / (flow->x[i] - x[i]));
        x[i] = 0;
        any_reset = 1;
    }
    return any_reset && share == 1 && !linearize_at(flow, t, x, flow->next) ? 0 : share;
}
