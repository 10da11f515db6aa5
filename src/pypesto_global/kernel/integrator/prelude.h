/* What the printed part of a model relies on. */
#pragma once

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "powers.inc"

/* The sensitivities to this many parameters share a register. */
#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* So many runs can take their steps side by side. */
#define ABREAST (LANES < 4 ? LANES : 4)

/* A step is written once, for numbers of the kind Real: those of one run, or in abreast.c those of
 * several. What vectors have no operator for is done LANEWISE, on each lane's OWN values. */
#ifdef IS_ABREAST
typedef double Real __attribute__((vector_size(8 * ABREAST), aligned(8), may_alias));
#define OWN(value) (value)[lane]
#define LANEWISE(expression)                                                                       \
    ({                                                                                             \
        Real each = {0};                                                                           \
        for (int lane = 0; lane < ABREAST; lane++) each[lane] = expression;                        \
        each;                                                                                      \
    })
#else
typedef double Real;
#define OWN(value) (value)
#define LANEWISE(expression) (expression)
#endif

#define EACH_STATE for (int i = 0; i < N_STATES; i++)
#define HOT static __attribute__((noinline, unused))
#define COLD static __attribute__((noinline, cold))
/* For a vast model's equations, where the optimizer would take most of the build. */
#ifdef __clang__
#define HASTY
#else
#define HASTY __attribute__((optimize("Og")))
#endif
#define MAYBE_UNUSED __attribute__((unused))

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }

/* Keeps the compiler from fusing a product with a sum, which could turn a condition. */
static inline double rounded(double value) {
    volatile double stored = value;
    return stored;
}
