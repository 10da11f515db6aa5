/* One step of the states, by Rodas4 (Hairer and Wanner, Solving ODEs II, IV.7): one Jacobian J, one
 * LU and no iteration. */
#pragma once

/* Where a step begins. */
typedef struct {
    Real t;
    const Real *x;
    const Real *c;
    const Real *f;
    const Real *by_state;
    const Real *by_time;
    const Tolerances *tolerances;
} Origin;

/* x(t + u h) = x0 + u (change + (1 - u) (bend + u twist)) */
typedef struct {
    Real t;
    Real h;
    Real x0[N_STATES];
    Real change[N_STATES];
    Real bend[N_STATES];
    Real twist[N_STATES];
    Real weight[N_STATES];
    Real lu[N_FACTORS];
} Step;

static inline void interpolate(const Step *step, Real elapsed, Real *restrict x) {
    const Real u = elapsed / step->h;
    EACH_STATE {
        const Real curve = step->bend[i] + u * step->twist[i];
        x[i] = step->x0[i] + u * (step->change[i] + (1 - u) * curve);
    }
}

static inline Real weighted_norm(const Step *step, const Real *error) {
    Real sum = {0};
    EACH_STATE sum += error[i] * step->weight[i] * (error[i] * step->weight[i]);
    return LANEWISE(sqrt(OWN(sum) * (1.0 / N_STATES)));
}

/* Adding -0 is the one sum that the compiler may leave out. */
static inline Real by_time(Real factor, Real slope) {
    if (HAS_TIME) return factor * slope;
    return LANEWISE(-0.0);
}

/* Returns the error, in units of the tolerance. A bad pivot shows as a large one. */
static Real rodas(const Origin *from, Real h, Step *restrict step) {
    const Tolerances *tolerances = from->tolerances;
    const Real t = from->t;
    const Real r = 1 / h;
    const Real *x = from->x;
    const Real *ft = from->by_time;
    Real k1[N_STATES], k2[N_STATES], k3[N_STATES], k4[N_STATES], k5[N_STATES], k6[N_STATES];
    Real y[N_STATES];
    factor(from->by_state, 4 * r, step->lu);

    EACH_STATE k1[i] = from->f[i] + by_time(0.25 * h, ft[i]);
    solve(step->lu, k1);

    EACH_STATE y[i] = x[i] + 1.544 * k1[i];
    rates(t + 0.386 * h, y, from->c, k2);
    EACH_STATE k2[i] += r * -5.6688 * k1[i] + by_time(-0.1043 * h, ft[i]);
    solve(step->lu, k2);

    EACH_STATE y[i] = x[i] + 0.9466785280815826 * k1[i] + 0.2557011698983284 * k2[i];
    rates(t + 0.21 * h, y, from->c, k3);
    EACH_STATE {
        const Real earlier = -2.430093356833875 * k1[i] - 0.2063599157091915 * k2[i];
        k3[i] += r * earlier + by_time(0.1035 * h, ft[i]);
    }
    solve(step->lu, k3);

    EACH_STATE {
        y[i] = x[i] + 3.314825187068521 * k1[i] + 2.896124015972201 * k2[i]
               + 0.9986419139977817 * k3[i];
    }
    rates(t + 0.63 * h, y, from->c, k4);
    EACH_STATE {
        const Real earlier =
            -0.1073529058151375 * k1[i] - 9.594562251023355 * k2[i] - 20.47028614809616 * k3[i];
        k4[i] += r * earlier + by_time(-0.0362 * h, ft[i]);
    }
    solve(step->lu, k4);

    EACH_STATE {
        y[i] = x[i] + 1.221224509226641 * k1[i] + 6.019134481288629 * k2[i]
               + 12.53708332932087 * k3[i] - 0.6878860361058950 * k4[i];
    }
    rates(t + h, y, from->c, k5);
    EACH_STATE {
        const Real earlier = 7.496443313967647 * k1[i] - 10.24680431464352 * k2[i]
                             - 33.99990352819905 * k3[i] + 11.70890893206160 * k4[i];
        k5[i] += r * earlier;
    }
    solve(step->lu, k5);

    EACH_STATE y[i] += k5[i];
    rates(t + h, y, from->c, k6);
    EACH_STATE {
        const Real earlier = 8.083246795921522 * k1[i] - 7.981132988064893 * k2[i]
                             - 31.52159432874371 * k3[i] + 16.31930543123136 * k4[i]
                             - 6.058818238834054 * k5[i];
        k6[i] += r * earlier;
    }
    solve(step->lu, k6);

    step->t = t;
    step->h = h;
    EACH_STATE {
        const Real end = y[i] + k6[i];
        const Real size = LANEWISE(larger(fabs(OWN(x[i])), fabs(OWN(end))));
        step->x0[i] = x[i];
        step->change[i] = end - x[i];
        step->bend[i] = 10.12623508344586 * k1[i] - 7.487995877610167 * k2[i]
                        - 34.80091861555747 * k3[i] - 7.992771707568823 * k4[i]
                        + 1.025137723295662 * k5[i];
        step->twist[i] = -0.6762803392801253 * k1[i] + 6.087714651680015 * k2[i]
                         + 16.43084320892478 * k3[i] + 24.76722511418386 * k4[i]
                         - 6.594389125716872 * k5[i];
        step->weight[i] = 1 / (tolerances->absolute + tolerances->relative * size);
    }
    return weighted_norm(step, k6);
}

/* A fast state that follows its input is right at a step's end however long the step, but not in
 * between. So this measures the defect of the interpolant in the middle. */
static Real interpolation_error(const Step *step, const Real *c) {
    Real x[N_STATES];
    Real defect[N_STATES];
    interpolate(step, step->h / 2, x);
    rates(step->t + step->h / 2, x, c, defect);
    EACH_STATE defect[i] -= (step->change[i] + step->twist[i] / 4) / step->h;
    solve(step->lu, defect);
    return weighted_norm(step, defect) / 3;
}
