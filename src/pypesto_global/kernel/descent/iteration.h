/* One Jacobian, and the steps that are tried with it. Vectors are in the unit box. */
#pragma once

#include "../vectors.h"
#include "descent.h"

typedef struct {
    int attempt;
    int doublings; /* that are left */
    int is_correction;
    int has_failed;    /* whether any simulation did */
    double negligible; /* a predicted gain */
    double predicted;
    double length;
    double gain;
    double value_before; /* the best one before this attempt */
    double *step;
    double *corrected;
} Trials;

struct Iteration {
    Arena arena;
    const Bounds *bounds;
    Rules rules;
    Slopes slopes;
    Quadratic model;
    Trials trials;
    double start_value;
    double value; /* the best so far, with the energy of any springs */
    double scale; /* of a change in the value that matters to a search */
    double tolerance;
    double *best_z; /* in search coordinates */
    double *per_u;  /* the slope of the parameters by the unit box */
    double *u;
    double *gradient;
    double *plain;   /* the Gauss-Newton Hessian */
    double *hessian; /* with the secant term */
    double *spare[2];
    double *for_model;
};

INLINE double width_of(const Bounds *bounds, int i) { return bounds->upper[i] - bounds->lower[i]; }

/* A change of coordinate i, in the unit box. */
INLINE double in_unit(const Bounds *bounds, int i, double change) {
    return width_of(bounds, i) > 0 ? change / width_of(bounds, i) : 0;
}

/* Each returns whether it has asked for a further trial. */
int begin_trials(Descent *d, double negligible);
int take_trial(Descent *d);
void bend_of(Descent *d, int slot, const double *step, double *into);

void update_secant(Descent *d);
void remember_step(Descent *d);
