/* A posterior as a density without bounds, of v: the logit of each parameter's place in its box. */
#pragma once

#include <stdint.h>

#include "descent/descent.h"
#include "likelihood/likelihood.h"

typedef struct {
    const Bounds *bounds;
    const double *tilt; /* the slope in x of the log of the factor that the priors' scales bring */
} Unbounding;

/* Writes the parameters x of each row. Its `factor` is its log-density plus the objective. */
void place_in_box(const Unbounding *map, int n_rows, const double *v, double *x, double *factors);

/* The gradient of the log-density, from that of the objective. That may be NULL for zero. */
void slopes_by_logits(const Unbounding *map, const double *v, const double *x, const double *by_x,
                      double *into);

/* The same on generated code, in the axes w of v = origin + root w. One thread may use it. */
typedef struct {
    const Unbounding *map;
    Workspace *workspace;
    const Simulator *simulator;
    Accuracy accuracy;
    Derivatives wanted;
    Evaluation *evaluation;
    const double *origin;
    const double *root;
    double *spare; /* three vectors */
} Target;

/* These two have the form that nutpie calls. A positive status marks a point of zero density.
 * nutpie cannot recover from any other, so after a failed allocation the workspace keeps that
 * status, and all points are refused until the caller has seen it. */
int64_t log_density_of(uint64_t n, const double *w, double *gradient, double *value, void *target);
int64_t keep_position(uint64_t n, uint64_t n_kept, const double *w, double *kept, void *target);
