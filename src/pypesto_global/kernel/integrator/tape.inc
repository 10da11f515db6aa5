/* All that happens to the sensitivities is linear. A tape records it, so that adjoint.inc can apply
 * its transpose from the end to the start.
 *
 * The tape is cut into windows of equal length, and holds one. For each earlier window the run is
 * simulated again, which bounds the memory of a long time course. */
#pragma once

typedef struct {
    Buffer buffer;
    int index;
} Slot;

typedef enum {
    ADD,          /* to += number * from */
    COPY,         /* of a whole buffer */
    CLEAR,        /* of a whole buffer */
    SET_INPUT,    /* c[to.index] was `number` before */
    RESTART_RATE, /* at one point */
    TAKE_STEP,    /* of length `number`, through two points */
    ACCEPT_STEP,
    RELAX /* with the shift `number`, at one point */
} Operation;

/* On the tape it follows its points, each a time and the states. */
typedef struct {
    Operation operation;
    Slot to;
    Slot from;
    double number;
} Entry;

enum {
    ENTRY_SIZE = sizeof(Entry) / sizeof(double),
    POINT_SIZE = 1 + N_STATES,
    LONGEST_ENTRY = ENTRY_SIZE + 2 * POINT_SIZE,
    LAST_WINDOW = -1
};

struct Tape {
    double *cells;
    size_t window_size;
    size_t position; /* in the whole run */
    size_t filled;
    long held;   /* the number of the window in `cells` */
    long wanted; /* or LAST_WINDOW */
};

static void rewind_tape(Tape *tape, long wanted) {
    tape->wanted = wanted;
    tape->held = wanted == LAST_WINDOW ? 0 : wanted;
    tape->position = 0;
    tape->filled = 0;
}

static inline int point_count(Operation operation) {
    return operation == TAKE_STEP ? 2 : operation == RESTART_RATE || operation == RELAX;
}

/* Returns the space for its points, or NULL if the entry lies outside the wanted window. */
static double *record(Tape *tape, Entry entry) {
    const size_t n_numbers = point_count(entry.operation) * POINT_SIZE;
    const long window = tape->position / tape->window_size;
    tape->position += n_numbers + ENTRY_SIZE;
    if (window != tape->held && tape->wanted != LAST_WINDOW) return NULL;
    if (window != tape->held) {
        tape->held = window;
        tape->filled = 0;
    }
    double *points = tape->cells + tape->filled;
    memcpy(points + n_numbers, &entry, sizeof entry);
    tape->filled += n_numbers + ENTRY_SIZE;
    return points;
}

/* The entry before `*end`, which moves to the start of that entry's points. */
static Entry read_back(const Tape *tape, size_t *end) {
    Entry entry;
    memcpy(&entry, tape->cells + *end - ENTRY_SIZE, sizeof entry);
    *end -= ENTRY_SIZE + point_count(entry.operation) * POINT_SIZE;
    return entry;
}

static void record_here(const Flow *flow, Operation operation, double number) {
    double *point = record(flow->tape, (Entry){.operation = operation, .number = number});
    if (!point) return;
    point[0] = flow->t;
    memcpy(point + 1, flow->x, sizeof flow->x);
}

/* The caller updates the constants. */
static void set_input(Flow *flow, int index, double value) {
    if (flow->tape && flow->c[index] != value)
        record(flow->tape,
               (Entry){.operation = SET_INPUT, .to.index = index, .number = flow->c[index]});
    flow->c[index] = value;
}
