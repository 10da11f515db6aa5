/* Steady states, and their sensitivities from linear solves where that is safe.
 *
 * With J singular, as under a conservation law, J S = -F has many solutions. A few very long
 * implicit Euler steps find the one that keeps what J conserves. That is the true one if the whole
 * way to the steady state conserves the same, whatever the parameters. It does not where a species
 * is used up by two reactions, say, and then the sensitivities are integrated. */

enum { RELAXATIONS = 6 };

static double factor_long_step(const Flow *flow, double elapsed, double *lu) {
    const double rate = larger(fastest_rate(flow), 1e-6 / elapsed);
    /* Long against the way here, but not so long that rounding in J outweighs the shift. */
    const double shift = larger(smaller(1 / (30 * elapsed), 1e-6 * rate), 1e-11 * rate);
    factor(flow->here->by_state, shift, lu);
    return shift;
}

static void relax(const double *lu, double shift, Lanes *s, const Lanes *forcing) {
    for (int repeat = 0; repeat < RELAXATIONS; repeat++) {
        EACH_STATE s[i] = forcing ? shift * s[i] + forcing[i] : shift * s[i];
        solve_lanes(lu, s);
    }
}

static int dies_away(const double *lu, double shift, Lanes *s) {
    Lanes before = {0}, after = {0};
    EACH_STATE before += s[i] * s[i];
    relax(lu, shift, s, NULL);
    EACH_STATE after += s[i] * s[i];
    for (int lane = 0; lane < LANES; lane++)
        if (!(after[lane] <= 1e-18 * before[lane])) return 0;
    return 1;
}

/* Whether the rates at an arbitrary point, and their slopes, change nothing that J conserves. */
static int conserves_everywhere(Flow *flow, const double *first, const double *lu, double shift) {
    double x[N_STATES], size = 0;
    EACH_STATE size = larger(size, fabs(flow->x[i]) + fabs(first[i]));
    EACH_STATE x[i] =
        (fabs(flow->x[i]) + fabs(first[i]) + 0.01 * size) * (0.7 + 0.3 * sin(2.4 * i + 1));
    linearize_at(flow, flow->t, x, flow->next);
    EACH_STATE flow->s_next[i] = flow->next->f[i] + (Lanes){0};
    if (!dies_away(lu, shift, flow->s_next)) return 0;
    memset(flow->s_next, 0, flow->n_vectors * N_STATES * sizeof(Lanes));
    spread_forcing(flow, flow->next, flow->s_next);
    for (int v = 0; v < flow->n_vectors; v++)
        if (!dies_away(lu, shift, flow->s_next + v * N_STATES)) return 0;
    return 1;
}

static Status settle(Flow *flow) {
    if (!flow->n_vectors) return advance(flow, INFINITY, NULL);
    const Flow first = *flow;
    double lu[N_FACTORS];
    flow->n_vectors = 0;
    Status status = advance(flow, INFINITY, NULL);
    if (status) return status;
    flow->n_vectors = first.n_vectors;
    flow->s = first.s, flow->s_next = first.s_next;
    linearize_at(flow, flow->t, flow->x, flow->here);
    double shift = factor_long_step(flow, flow->t - first.t, lu);
    if (flow->n_events > first.n_events || !conserves_everywhere(flow, first.x, lu, shift)) {
        *flow = first;
        linearize_at(flow, flow->t, flow->x, flow->here);
        if ((status = advance(flow, INFINITY, NULL))) return status;
        shift = factor_long_step(flow, flow->t - first.t, lu);
    }
    spread_forcing(flow, flow->here, flow->forcing);
    for (int at = 0; at < flow->n_vectors * N_STATES; at += N_STATES)
        relax(lu, shift, flow->s + at, flow->forcing + at);
    return FINISHED;
}
