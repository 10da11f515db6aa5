/* What a generated simulator offers. Python reads its structures from this file. */

typedef enum {
    FINISHED,
    TOO_MANY_STEPS,
    STEP_TOO_SMALL,
    NOT_FINITE,
    NO_STEADY_STATE,
    NO_MEMORY
} Status;

typedef enum { NO_PREEQUILIBRATION, OWN_PREEQUILIBRATION, SAME_PREEQUILIBRATION } Preequilibration;

typedef struct {
    double relative;
    double absolute;
    double slopes; /* the relative error of the sensitivities per step; 0 leaves it unchecked */
    double steady_rate; /* the relative change per time below which a state is at rest */
    double drift;       /* and the relative change that doubling the time may still bring */
    int max_steps;
} Tolerances;

/* The rows are sorted by run, and within one by time. */
typedef struct {
    int n_runs;
    const int *source;           /* per run and model parameter: the value that sets it, or -1 */
    const int *column;           /* per run and model parameter: its column of dh, or -1 */
    const double *inputs;        /* per run: parameters, fixed parameters and restart flags */
    const double *inputs_before; /* the same for its pre-equilibration */
    const int *preequilibration; /* per run; "same" refers to the last run that had its own */
    const double *start;
    const double *start_before;
    const int *n_lanes; /* per run: the first so many columns reach the states */
    const int *stride;  /* per run: the length of a row of dh */
    const int *first_row;
    const int *first_cell; /* per run: where its rows begin in dh */
    const double *time;    /* per row */
    const int *observable;
    const int *computes_noise;
} Experiments;

typedef struct {
    double *h;
    double *c;
    double *dh;
    double *dc;
    int failed_run;
    int n_steps;
} Observations;

typedef int Simulate(const Experiments *experiments, const Tolerances *tolerances,
                     const double *values, int sensitive, Observations *into);
