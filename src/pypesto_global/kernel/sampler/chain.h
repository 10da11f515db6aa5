/* Hamiltonian Monte Carlo in a box, whose walls reflect it (Neal 2011, section 5.1).
 *
 * The data of a sloppy model leave long ridges, most of them straight in the logarithms, which end
 * at the bounds. Any map of the box onto an open space would bend them there.
 *
 * The path is cut into segments, and keeps part of its momentum from one to the next (Horowitz
 * 1991). Rough gradients steer a segment, and the accurate density at its end decides on it, so
 * their error cannot bias a draw. One that is refused is tried again with shorter steps (delayed
 * rejection; Modi, Barnett and Carpenter 2024), since a ridge can be far narrower in places. */
#pragma once

#include "../descent/descent.h"

/* The log-density at z, or -inf. NaN ends the sampling. `gradient` may be NULL. */
typedef double LogDensity(void *context, const double *z, Accuracy accuracy, double *gradient);

typedef struct Path Path;

typedef struct {
    const Bounds *bounds;
    LogDensity *log_density;
    void *context;
    double (*uniform)(void *generator);
    void *generator;
    Accuracy steering;
    Accuracy judging;
    const double *covariance; /* of the velocities */
    const double *root;       /* its lower Cholesky factor */
    double step;
    double duration;   /* of a segment */
    double memory;     /* the time for which the momentum lasts */
    double wanted;     /* the chance of a first attempt, */
    double adaptation; /* and how fast the step follows it; 0 keeps the step */
    /* These count on, until the caller sets them to 0. */
    int n_segments;
    int n_divergent; /* segments that failed even with the shortest steps */
    double chances;  /* the sum over first attempts */
    double n_gradients;
    int has_failed;
    double *z;
    double height; /* the log-density there */
    double *force; /* and its gradient, in the whitened axes */
    Path *path;
} Chain;

/* It has the space for z. NULL if there is no memory. */
Chain *new_chain(const Bounds *bounds);
void free_chain(Chain *chain);

/* After the caller has set z, the axes or the accuracies. */
void restart_chain(Chain *chain);

/* Until `n_segments` has reached `end`. It pauses after that many seconds, which changes nothing.
 */
void advance_chain(Chain *chain, int end, double seconds);
