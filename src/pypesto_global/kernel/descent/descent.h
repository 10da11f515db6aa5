/* A Gauss-Newton descent that spends cheap simulations to save dear Jacobians.
 *
 * It is explicit state: it asks for an evaluation at `asked`, and is told the result. The accuracy
 * of the simulations rises as it converges, and only while it can still win. */
#pragma once

#include "../least_squares.h"
#include "trust_region.h"

typedef enum {
    ASKING,    /* within an iteration */
    ITERATED,  /* between two, where `progress` is all its state */
    CONVERGED, /* from here on, it has ended */
    TIRED,     /* out of patience or iterations, so not at an optimum */
    DROPPED,   /* it cannot reach its rival, or its derivatives fail */
    UNSTARTED  /* they fail at the start */
} Stage;

enum { WINDOW = 4 }; /* iterations over which progress is judged */
enum { N_SLOTS = 3, MAX_ITERATIONS = 1000 };

/* In search coordinates z. */
typedef struct {
    int n;
    const double *lower;
    const double *upper;
    const int *is_log; /* whether z is the log10 of the parameter x */
} Bounds;

typedef struct {
    Accuracy roughest;
    Accuracy finest;
    double rival;     /* it may be dropped if it cannot catch up with this value */
    double tolerance; /* of a tight descent, in the unit of an evaluation; else 0 */
    double patience;  /* iterations of crawling */
    int iterations;   /* the most that it may take */
    int is_near;      /* whether it starts near its optimum */
    int doubles;      /* whether Jacobians are so dear that a good step is tried longer */
    Crew *crew;       /* or NULL */
    /* A regularizer ties each parameter to an anchor by a spring, for a few iterations. */
    const double *anchor;  /* or NULL */
    const double *springs; /* their constants in the unit box, over the misfit */
    double strength;       /* that of most springs */
} Rules;

typedef struct {
    double radius;
    Accuracy accuracy;
    int iteration;
    int crawls;
    int has_converged; /* at the accuracy before this one */
    int n_values;
    double values[WINDOW + 1]; /* of the last iterations at this accuracy */
    int has_secant;
    int secant_helps;
} Progress;

typedef struct Iteration Iteration;

typedef struct {
    Progress progress;
    double *z;
    double *secant; /* a matrix and two vectors; secant.c explains them */
    /* It asks for `slots[slot]` at the point `asked`, and with slot 0 for its slopes too. The
     * caller owns the arrays of the slots. */
    double *asked;
    int slot;
    int best; /* the slot of the evaluation at z, between iterations */
    Evaluation slots[N_SLOTS];
    Iteration *within;
} Descent;

/* NULL if there is no memory. */
Descent *new_descent(const Bounds *bounds);
void free_descent(Descent *descent);

/* From `z`, which the caller has set. To resume, the caller then puts back `progress`, `z` and
 * `secant`, and `asked` as a copy of `z`. */
void begin_descent(Descent *descent, const Rules *rules);

/* `slopes` is NULL where there are none. What they point to must last through the iteration. */
Stage tell(Descent *descent, const Slopes *slopes);
