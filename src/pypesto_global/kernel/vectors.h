/* Loops over vectors, and the memory for them. */
#pragma once

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* A wheel must run on any CPU, so a function with hot loops has a second version for AVX2. Neither
 * fuses multiplications, and so both give the same result. The thread sanitizer is not yet running
 * when the loader chooses between them. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__AVX2__)         \
    && !defined(__SANITIZE_THREAD__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif
#define INLINE static inline __attribute__((always_inline))

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

INLINE double square(double value) { return value * value; }

/* NaN gives the lower end. */
INLINE double clip(double value, double low, double high) {
    if (!(value > low)) return low;
    return value < high ? value : high;
}

INLINE double dot(int n, const double *a, const double *b) {
    Four sums = {0};
    int i = 0;
    for (; i + 4 <= n; i += 4) sums += *(const Four *)(a + i) * *(const Four *)(b + i);
    double sum = sums[0] + sums[1] + sums[2] + sums[3];
    for (; i < n; i++) sum += a[i] * b[i];
    return sum;
}

INLINE void add_multiple(int n, double factor, const double *restrict a, double *restrict into) {
    int i = 0;
    for (; i + 4 <= n; i += 4) *(Four *)(into + i) += factor * *(const Four *)(a + i);
    for (; i < n; i++) into[i] += factor * a[i];
}

INLINE double bilinear(int n, const double *matrix, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * dot(n, matrix + (size_t)i * n, b);
    return sum;
}

INLINE void clear(size_t n, double *vector) { memset(vector, 0, n * sizeof(double)); }

INLINE void copy(size_t n, const double *from, double *to) { memcpy(to, from, n * sizeof(double)); }

/* Hands out the parts of one allocation. With no memory yet, it only adds up their sizes. */
typedef struct {
    double *memory;
    size_t used;
} Arena;

INLINE double *take(Arena *arena, size_t count) {
    double *part = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += count;
    return part;
}

/* Allocates what was added up, so that the same parts can be taken again. */
INLINE int fill_arena(Arena *arena) {
    arena->memory = calloc(arena->used + 1, sizeof(double));
    arena->used = 0;
    return arena->memory != NULL;
}
