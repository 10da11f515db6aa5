/* The first interface: a simulator gives outputs and their sensitivities, run by run. Generated
 * code fills it through `Simulate`. For AMICI, Python writes the same `Observations`. */
#pragma once

typedef enum {
    FINISHED,
    TOO_MANY_STEPS,
    STEP_TOO_SMALL,
    NOT_FINITE,
    NO_STEADY_STATE,
    NO_MEMORY,
    CANCELLED
} Status;

enum { NO_PREEQUILIBRATION = -1 };

/* A row of sensitivities is padded to a multiple of this, which any vector register divides. */
enum { ROW_PADDING = 8 };

/* Rows are sorted by run, and within one by time. Each run has columns of its own. */
typedef struct {
    int n_runs;
    const int *first_row;      /* per run, and one past the last */
    const int *first_cell;     /* per run: where its rows begin in dh */
    const int *stride;         /* per run: the length of a row of dh */
    const int *computes_noise; /* per row: whether c is simulated, or stands as it was given */
} Layout;

/* The outputs h and the noise factors c, and their slopes by the parameters' linear values. */
typedef struct {
    double *h;
    double *c;
    double *dh;
    double *dc;
    int failed_run;
    int n_steps;
} Observations;

typedef struct {
    double relative;
    double absolute;
    double slopes; /* the relative error of the sensitivities per step; 0 leaves it unchecked */
    double steady_rate; /* the relative change per time below which a state is at rest */
    double drift;       /* and the relative change that doubling the time may still bring */
    int max_steps;
} Tolerances;

typedef struct {
    const Layout *layout;
    const int *source;           /* per run and model parameter: the value that sets it, or -1 */
    const int *column;           /* per run and model parameter: its column of dh, or -1 */
    const double *inputs;        /* per run: parameters, fixed parameters and restart flags */
    const double *inputs_before; /* the same for its pre-equilibration */
    const int *preequilibration; /* per run: the first run that has the same one */
    const double *start;
    const double *start_before;
    const int *n_lanes;     /* per run: the first so many columns reach the states */
    const int *is_backward; /* per run: whether dh comes row by row, from adjoints */
    const double *time;     /* per row */
    const int *observable;  /* per row */
    int tape_size;          /* the most numbers that adjoints keep of a run at a time */
    int is_divisible;       /* whether it is large enough to be cut into pieces */
} Experiments;

/* Asks for the slopes of sum(by_h h + by_c c) alone, which cost no more for many parameters. */
typedef struct {
    const double *by_h; /* per row */
    const double *by_c;
    double *gradient; /* per value; it is added to */
} Pullback;

/* What one call simulates. Several may write to the same observations at once. A run comes out the
 * same in any piece, unless the error control looks at the sensitivities of a block. */
typedef struct {
    int *next_run; /* which other pieces may take runs from too */
    int end_run;
    int most_runners; /* that step side by side */
    int block;        /* of each run's lanes. The first does all that belongs to no lane. */
    int n_blocks;
} Piece;

typedef struct {
    const double *values; /* the linear values of all parameters */
    const Tolerances *tolerances;
    int is_sensitive;
    const Pullback *pullback;      /* or NULL */
    const volatile int *cancelled; /* another thread may set it */
    Piece piece;
} Task;

typedef Status Simulate(const Experiments *experiments, const Task *task, Observations *into);

/* What the library of a generated simulator exports, under the name `generated_model`. */
typedef struct {
    Simulate *simulate;
    void (*initial_state)(const double *inputs, double *x);
    const int *reaches_states; /* per model parameter */
    int n_lanes;               /* of a vector register */
    int step_size;             /* the numbers in the matrices of a step */
} GeneratedModel;

typedef struct {
    Simulate *simulate;
    const Experiments *experiments;
    const Tolerances *tolerances; /* per accuracy */
    const volatile int *cancelled;
} Simulator;
