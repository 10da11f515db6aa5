/* Dense algebra. Small matrices stay in plain loops, which cost less than a call of LAPACK. */
#pragma once

enum { LAPACK_FROM = 64 }; /* columns */

/* The routines that scipy ships. */
typedef struct {
    void (*dsytrd)(char *uplo, int *n, double *a, int *lda, double *d, double *e, double *tau,
                   double *work, int *lwork, int *info);
    void (*dsyrk)(char *uplo, char *trans, int *n, int *k, double *alpha, double *a, int *lda,
                  double *beta, double *c, int *ldc);
} Lapack;

/* The lower triangle of B'B. Both have rows of length `stride`, a multiple of four. */
void gram_matrix(const Lapack *lapack, const double *block, int n_rows, int stride, double *gram);

enum { TRIDIAGONAL_WORKSPACE = 34 }; /* vectors */

/* Reads the lower triangle of `matrix`. Its row k then keeps the vector v of the reflection
 * I - v v' that cleared it, and beside[k] is the cell left of diagonal[k]. */
void tridiagonalize(const Lapack *lapack, int n, double *matrix, double *diagonal, double *beside,
                    double *workspace);
