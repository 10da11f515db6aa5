/* One step of the states, and one of their sensitivities.
 *
 * The states take Rodas4 (Hairer and Wanner, Solving ODEs II, IV.7): one Jacobian J, one LU and
 * no iteration. The sensitivities obey the linear equation S' = J S + F, and follow an accepted
 * step with Kvaerno's L-stable ESDIRK of order 3 (2004). Its last two stages lie at the step's
 * end, where the next step needs J anyway, and it needs no second derivatives. */

#define EACH_STATE for (int i = 0; i < N_STATES; i++)

typedef struct {
    double f[N_STATES], by_state[N_JACOBIAN + 1], by_time[N_STATES], by_parameter[N_FORCING + 1];
} Linearization;

/* Sensitivities are n_vectors blocks of N_STATES vectors. */
typedef struct {
    double t, h, x[N_STATES], c[N_CONSTANTS + 1];
    Linearization *here, *next;
    Tolerances tolerances;
    int n_steps, n_events;
    int is_sensitive, n_vectors, n_lanes;
    const int *column;
    int n_forced, forced_entry[N_FORCING + 1], forced_cell[N_FORCING + 1];
    Lanes *s, *ds, *s_next, *ds_next, *forcing, *spare, *delay, *largest;
} Flow;

/* x(t + u h) = x0 + u (change + (1 - u) (bend + u twist)) */
typedef struct {
    double t, h, x0[N_STATES], change[N_STATES], bend[N_STATES], twist[N_STATES];
    double weight[N_STATES], lu[N_FACTORS];
} Step;

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

static inline void interpolate(const Step *step, double elapsed, double *restrict x) {
    const double u = elapsed / step->h;
    EACH_STATE x[i] =
        step->x0[i] + u * (step->change[i] + (1 - u) * (step->bend[i] + u * step->twist[i]));
}

static inline double weighted_norm(const Step *step, const double *error) {
    double sum = 0;
    EACH_STATE sum += error[i] * step->weight[i] * (error[i] * step->weight[i]);
    return sqrt(sum * (1.0 / N_STATES));
}

/* Whether all rates are finite there. */
static inline int linearize_at(const Flow *flow, double t, const double *x, Linearization *into) {
    if (flow->n_vectors)
        linearize_fully(t, x, flow->c, into->f, into->by_state, into->by_time, into->by_parameter);
    else
        linearize(t, x, flow->c, into->f, into->by_state, into->by_time);
    double sum = 0;
    EACH_STATE sum += into->f[i];
    return isfinite(sum);
}

/* Returns the error, in units of the tolerance. A bad pivot shows as a large one. */
static double rodas(const Flow *flow, double h, Step *restrict step) {
    const double t = flow->t, *x = flow->x, *c = flow->c, *ft = flow->here->by_time, r = 1 / h;
    double k1[N_STATES], k2[N_STATES], k3[N_STATES], k4[N_STATES], k5[N_STATES], k6[N_STATES];
    double y[N_STATES], *lu = step->lu;
#define BY_TIME(weight) (HAS_TIME ? h * (weight) * ft[i] : -0.0)
    factor(flow->here->by_state, 4 * r, lu);
    EACH_STATE k1[i] = flow->here->f[i] + BY_TIME(0.25);
    solve(lu, k1);
    EACH_STATE y[i] = x[i] + 1.544 * k1[i];
    rates(t + 0.386 * h, y, c, k2);
    EACH_STATE k2[i] += r * -5.6688 * k1[i] + BY_TIME(-0.1043);
    solve(lu, k2);
    EACH_STATE y[i] = x[i] + 0.9466785280815826 * k1[i] + 0.2557011698983284 * k2[i];
    rates(t + 0.21 * h, y, c, k3);
    EACH_STATE k3[i] +=
        r * (-2.430093356833875 * k1[i] - 0.2063599157091915 * k2[i]) + BY_TIME(0.1035);
    solve(lu, k3);
    EACH_STATE y[i] =
        x[i] + 3.314825187068521 * k1[i] + 2.896124015972201 * k2[i] + 0.9986419139977817 * k3[i];
    rates(t + 0.63 * h, y, c, k4);
    EACH_STATE k4[i] +=
        r * (-0.1073529058151375 * k1[i] - 9.594562251023355 * k2[i] - 20.47028614809616 * k3[i])
        + BY_TIME(-0.0362);
    solve(lu, k4);
    EACH_STATE y[i] = x[i] + 1.221224509226641 * k1[i] + 6.019134481288629 * k2[i]
                      + 12.53708332932087 * k3[i] - 0.6878860361058950 * k4[i];
    rates(t + h, y, c, k5);
    EACH_STATE k5[i] += r
                        * (7.496443313967647 * k1[i] - 10.24680431464352 * k2[i]
                           - 33.99990352819905 * k3[i] + 11.70890893206160 * k4[i]);
    solve(lu, k5);
    EACH_STATE y[i] += k5[i];
    rates(t + h, y, c, k6);
    EACH_STATE k6[i] +=
        r
        * (8.083246795921522 * k1[i] - 7.981132988064893 * k2[i] - 31.52159432874371 * k3[i]
           + 16.31930543123136 * k4[i] - 6.058818238834054 * k5[i]);
    solve(lu, k6);
    step->t = t;
    step->h = h;
    EACH_STATE {
        const double end = y[i] + k6[i], size = larger(fabs(x[i]), fabs(end));
        step->x0[i] = x[i];
        step->change[i] = end - x[i];
        step->bend[i] = 10.12623508344586 * k1[i] - 7.487995877610167 * k2[i]
                        - 34.80091861555747 * k3[i] - 7.992771707568823 * k4[i]
                        + 1.025137723295662 * k5[i];
        step->twist[i] = -0.6762803392801253 * k1[i] + 6.087714651680015 * k2[i]
                         + 16.43084320892478 * k3[i] + 24.76722511418386 * k4[i]
                         - 6.594389125716872 * k5[i];
        step->weight[i] = 1 / (flow->tolerances.absolute + flow->tolerances.relative * size);
    }
    return weighted_norm(step, k6);
}

/* A fast state that follows its input is right at a step's end however long the step, but not in
 * between. So this measures the defect of the interpolant in the middle. */
static double interpolation_error(const Flow *flow, const Step *step) {
    double x[N_STATES], defect[N_STATES];
    interpolate(step, step->h / 2, x);
    rates(step->t + step->h / 2, x, flow->c, defect);
    EACH_STATE defect[i] -= (step->change[i] + step->twist[i] / 4) / step->h;
    solve(step->lu, defect);
    return weighted_norm(step, defect) / 3;
}

static inline void spread_forcing(const Flow *flow, const Linearization *at, Lanes *into) {
    double *cells = (double *)into;
    for (int k = 0; k < flow->n_forced; k++) cells[flow->forced_cell[k]] = 0;
    for (int k = 0; k < flow->n_forced; k++)
        cells[flow->forced_cell[k]] += at->by_parameter[flow->forced_entry[k]];
}

/* ds = J s + F. Later steps get it from their last stage. */
static void restart_sensitivities(Flow *flow) {
    spread_forcing(flow, flow->here, flow->forcing);
    memcpy(flow->ds, flow->forcing, flow->n_vectors * N_STATES * sizeof(Lanes));
    for (int at = 0; at < flow->n_vectors * N_STATES; at += N_STATES)
        for (int k = 0; k < N_JACOBIAN; k++)
            flow->ds[at + jacobian_row[k]] +=
                flow->here->by_state[k] * flow->s[at + jacobian_column[k]];
}

/* Fills s_next and ds_next, a time h into the step. Returns the error in units of the tolerance. */
static double esdirk(Flow *flow, const Step *step, double h) {
    const double g = 0.4358665215084590, shift = 1 / (g * h);
    const double a31 = (-4 * g * g + 6 * g - 1) / (4 * g * g), a32 = (1 - 2 * g) / (4 * g * g);
    const double a41 = (6 * g - 1) / (12 * g * g), a42 = -1 / ((24 * g - 12) * g * g);
    const double a43 = (-6 * g * g + 6 * g - 1) / ((6 * g - 3) * g);
    double x[N_STATES], lu_inner[N_FACTORS], lu_end[N_FACTORS], worst = 0;
    Linearization inner;
    interpolate(step, 2 * g * h, x);
    linearize_fully(step->t + 2 * g * h, x, flow->c, inner.f, inner.by_state, inner.by_time,
                    inner.by_parameter);
    factor(inner.by_state, shift, lu_inner);
    factor(flow->next->by_state, shift, lu_end);
    spread_forcing(flow, &inner, flow->spare);
    spread_forcing(flow, flow->next, flow->forcing);
    for (int v = 0; v < flow->n_vectors; v++) {
        const int at = v * N_STATES;
        const Lanes *s = flow->s + at, *k1 = flow->ds + at, *forcing = flow->forcing + at;
        Lanes *restrict end = flow->s_next + at, *restrict k4 = flow->ds_next + at;
        Lanes stage[N_STATES], known[N_STATES];
        EACH_STATE {
            known[i] = shift * s[i] + k1[i];
            stage[i] = known[i] + flow->spare[at + i];
        }
        solve_lanes(lu_inner, stage);
        EACH_STATE {
            const Lanes k2 = shift * stage[i] - known[i], start = shift * s[i];
            known[i] = start + a31 * k1[i] + a32 * k2;
            k4[i] = start + a41 * k1[i] + a42 * k2;
            stage[i] = known[i] + forcing[i];
        }
        solve_lanes(lu_end, stage);
        EACH_STATE {
            known[i] = k4[i] + a43 * (shift * stage[i] - known[i]);
            end[i] = known[i] + forcing[i];
        }
        solve_lanes(lu_end, end);
        EACH_STATE k4[i] = shift * end[i] - known[i];
        if (!flow->tolerances.slopes) continue;
        /* Each parameter's error counts against the largest effect that it has had. */
        Lanes error = {0}, size = {0};
        EACH_STATE stage[i] = shift * (end[i] - stage[i]);
        solve_lanes(lu_end, stage);
        EACH_STATE {
            error += stage[i] * step->weight[i] * (stage[i] * step->weight[i]);
            size += end[i] * step->weight[i] * (end[i] * step->weight[i]);
        }
        for (int lane = 0; lane < LANES; lane++) {
            flow->largest[v][lane] = larger(flow->largest[v][lane], size[lane]);
            worst = larger(worst, error[lane] / (flow->largest[v][lane] + 1e-200));
        }
    }
    return flow->tolerances.slopes ? sqrt(worst) / flow->tolerances.slopes : 0;
}
