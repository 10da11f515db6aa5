/* Dense algebra. Large matrices are cut into parts for a crew, by their size alone. */
#pragma once

#include "crew.h"

enum { BLAS_FROM = 64 }; /* columns; below, plain loops cost less than the call */

/* The routines that scipy ships. */
typedef struct {
    void (*dgemm)(char *transa, char *transb, int *m, int *n, int *k, double *alpha, double *a,
                  int *lda, double *b, int *ldb, double *beta, double *c, int *ldc);
    void (*dsyrk)(char *uplo, char *trans, int *n, int *k, double *alpha, double *a, int *lda,
                  double *beta, double *c, int *ldc);
} Blas;

/* The lower triangle of B'B. Both have rows of length `stride`, a multiple of four. */
void gram_matrix(const Blas *blas, Crew *crew, const double *block, int n_rows, int stride,
                 double *gram);

enum { TRIDIAGONAL_WORKSPACE = 18 }; /* vectors */

/* Reads the lower triangle of `matrix`. Its row k then keeps the vector v of the reflection
 * I - v v' that cleared it, and beside[k] is the cell left of diagonal[k]. */
void tridiagonalize(Crew *crew, int n, double *matrix, double *diagonal, double *beside,
                    double *workspace);
