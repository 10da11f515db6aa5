/* Runs a descent on the likelihood of a generated simulator, with no call into Python. */
#pragma once

#include "descent/descent.h"
#include "likelihood/likelihood.h"

/* The loop pauses once any of these is met. Where it pauses changes nothing. */
typedef struct {
    double seconds;
    double evaluations;
    double target; /* met by an iteration that ends below it */
} Pause;

typedef struct {
    int n_plain;
    int n_sensitive;
    int n_failed;
    int has_met_target;
    int n_iterates;
    double *iterates; /* up to MAX_ITERATIONS rows: the value, its unit, and all free parameters */
    double *per_z;    /* space for one vector */
} Course;

/* A simulation that is cancelled or has no memory pauses it too; the workspace's status tells. */
Stage descend(Descent *descent, Workspace *workspace, const Simulator *simulator, Pause pause,
              Course *course);
