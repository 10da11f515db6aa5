/* A posterior as a density of the search coordinates z. */
#pragma once

#include "../descent/descent.h"
#include "../likelihood/likelihood.h"

typedef struct {
    const Bounds *bounds;
    const double *tilt; /* the slope in x of the log of the factor that the priors' scales bring */
} Coordinates;

/* Writes the parameters x of each row. Its `factor` is its log-density plus the objective. */
void leave_coordinates(const Coordinates *map, int n_rows, const double *z, double *x,
                       double *factors);

/* The gradient of the log-density, from that of the objective. That may be NULL for zero. */
void slopes_by_coordinates(const Coordinates *map, const double *x, const double *by_x,
                           double *into);

/* The same on generated code. One thread may use it. */
typedef struct {
    const Coordinates *map;
    Workspace *workspace;
    const Simulator *simulator;
    Derivatives wanted;
    Evaluation *evaluation;
    double *x; /* space for one vector */
} Target;

/* A chain's LogDensity. */
double density_of_target(void *target, const double *z, Accuracy accuracy, double *gradient);
