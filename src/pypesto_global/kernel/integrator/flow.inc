/* The state of a simulation. It lives on the heap; the stack holds only a few vectors of states. */
#pragma once

_Static_assert(N_STATES + N_EVENTS <= 10000 && MOST_SLOPES <= 50000 && N_KEPT <= 200000,
               "the model is too large for the stack");

enum { N_INPUTS = FIRST_SWITCH + N_EVENTS };

/* The numbers of the model's formulas. */
enum {
    FIRST_SIGMA = N_OBSERVABLES,
    FIRST_START = 2 * N_OBSERVABLES,
    FIRST_RESTART = FIRST_START + N_STATES,
    FIRST_ROOT = FIRST_RESTART + N_STATES,
    FIRST_JUMP = FIRST_ROOT + N_EVENTS,
};

/* The inputs that a formula has slopes by, after the states. */
enum { BY_OLD_STATE = N_STATES, BY_TIME = 2 * N_STATES, BY_PARAMETER };

typedef struct {
    double f[N_STATES];
    double by_state[N_JACOBIAN + 1];
    double by_time[N_STATES];
    double by_parameter[N_FORCING + 1];
} Linearization;

/* A buffer holds a block of N_STATES vectors for each vector of lanes. */
typedef enum {
    STATE, /* the sensitivities S */
    RATE,  /* S' = J S + F */
    NEXT_STATE,
    NEXT_RATE,
    OLD_STATE, /* before the events of one instant */
    NEW_STATE, /* while assignments are computed */
    DELAY,     /* in its first cell: how the time of an event moves */
    FORCING,   /* F */
    INNER_FORCING,
    LARGEST, /* in its first cell: the largest effect that each parameter has had */
    N_BUFFERS,
    PARAMETER, /* These two are no buffers, but name the source or the target of an operation. */
    OUTPUT
} Buffer;

typedef struct {
    int n_vectors;
    Lanes *buffers[N_BUFFERS];
    int first_vector;  /* of the run's, where this is one block of them */
    const int *column; /* per parameter: its lane in the run, or -1 */
    int n_forced;
    int forced_entry[N_FORCING + 1];
    int forced_cell[N_FORCING + 1];
    Lanes stage[N_STATES];
    Lanes known[N_STATES];
    Linearization inner;
    double lu_inner[N_FACTORS];
    double lu_end[N_FACTORS];
} Bundle;

typedef struct Tape Tape;

typedef struct {
    double t;
    double h;
    double x[N_STATES];
    double c[N_CONSTANTS + 1]; /* the inputs, then what is computed from them alone */
    int n_steps;
    int n_events;
    int has_new_constants; /* since its batch last read them */
    const Task *task;
    Batch *batch; /* or NULL */
    Linearization *here;
    Linearization *next;
    Linearization pair[2];
    Step step;
    Bundle bundle;
    Tape *tape; /* if the sensitivities are recorded, and not computed */
} Flow;

static inline int is_tracking(const Flow *flow) { return flow->bundle.n_vectors || flow->tape; }

static inline Lanes *block_of(const Bundle *bundle, Buffer buffer, int vector) {
    return bundle->buffers[buffer] + (size_t)vector * N_STATES;
}

/* Negative if this block has none for the parameter. */
static inline int lane_of_parameter(const Bundle *bundle, int parameter) {
    const int lane = bundle->column[parameter] - bundle->first_vector * LANES;
    return lane < bundle->n_vectors * LANES ? lane : -1;
}

static inline size_t buffer_bytes(const Bundle *bundle) {
    return bundle->n_vectors * (size_t)N_STATES * sizeof(Lanes);
}

static inline void swap_buffers(Bundle *bundle, Buffer one, Buffer other) {
    Lanes *kept = bundle->buffers[one];
    bundle->buffers[one] = bundle->buffers[other];
    bundle->buffers[other] = kept;
}

/* NULL if there is no memory. One `free` releases it. */
static Flow *new_flow(const Task *task, Batch *batch, int most_vectors) {
    const size_t block = (size_t)most_vectors * N_STATES;
    const size_t head = (sizeof(Flow) + 63) / 64 * 64;
    Flow *flow = aligned_alloc(64, head + (N_BUFFERS * block * sizeof(Lanes) + 63) / 64 * 64);
    if (!flow) return NULL;
    for (int buffer = 0; buffer < N_BUFFERS; buffer++)
        flow->bundle.buffers[buffer] = (Lanes *)((char *)flow + head) + buffer * block;
    memset(flow->x, 0, sizeof flow->x);
    flow->task = task;
    flow->batch = batch;
    flow->here = flow->pair;
    flow->next = flow->pair + 1;
    flow->tape = NULL;
    return flow;
}

static void update_constants(Flow *flow) {
    flow->has_new_constants = 1;
    set_constants(flow->c);
    if (flow->task->is_sensitive) set_slope_constants(flow->c);
}

static inline void linearize_all(const Flow *flow, double t, const double *x, Linearization *into) {
    linearize_fully(t, x, flow->c, into->f, into->by_state, into->by_time, into->by_parameter);
}

/* Whether all rates are finite there. */
static inline int linearize_at(const Flow *flow, double t, const double *x, Linearization *into) {
    if (flow->bundle.n_vectors)
        linearize_all(flow, t, x, into);
    else
        linearize(t, x, flow->c, into->f, into->by_state, into->by_time);
    double sum = 0;
    EACH_STATE sum += into->f[i];
    return isfinite(sum);
}

static double fastest_rate(const Flow *flow) {
    double rate = 1e-300;
    for (int k = 0; k < N_JACOBIAN; k++)
        if (jacobian_row[k] == jacobian_column[k])
            rate = larger(fabs(flow->here->by_state[k]), rate);
    return rate;
}

/* Up to ABREAST matrices. Where loops over tables do the work, side by side they cost as much as
 * one. */
static void factor_all(MAYBE_UNUSED Batch *batch, int count, const Matrix *matrices) {
#ifdef IS_UNROLLED
    for (int k = 0; k < count; k++) factor(matrices[k].by_state, matrices[k].shift, matrices[k].lu);
#else
    factor_abreast(batch, count, matrices);
#endif
}
