#include "algebra.h"
#include "least_squares.h"
#include "vectors.h"

/* Four by four cells at a time. */
WIDE static void small_gram(const double *block, int n_rows, int stride, double *gram) {
    for (int a = 0; a < stride; a += 4) {
        for (int b = 0; b <= a; b += 4) {
            Four sums[4] = {{0}};
            for (int i = 0; i < n_rows; i++) {
                const double *row = block + (size_t)i * stride;
                const Four right = *(const Four *)(row + b);
                sums[0] += row[a] * right;
                sums[1] += row[a + 1] * right;
                sums[2] += row[a + 2] * right;
                sums[3] += row[a + 3] * right;
            }
            for (int k = 0; k < 4; k++) *(Four *)(gram + (a + k) * stride + b) = sums[k];
        }
    }
}

/* Our lower triangle, stored by rows, is LAPACK's upper one. */
void gram_matrix(const Lapack *lapack, const double *block, int n_rows, int stride, double *gram) {
    double one = 1;
    double zero = 0;
    if (stride < LAPACK_FROM)
        small_gram(block, n_rows, stride, gram);
    else
        lapack->dsyrk("U", "N", &stride, &n_rows, &one, (double *)block, &stride, &zero, gram,
                      &stride);
}

/* Householder's method. */
WIDE static void small_tridiagonal(int n, double *matrix, double *diagonal, double *beside,
                                   double *p) {
    for (int k = n - 1; k > 0; k--) {
        double *v = matrix + k * n;
        const double length = copysign(sqrt(dot(k, v, v)), v[k - 1]);
        const double scale = fabs(length) > 1e-150 ? 1 / sqrt(length * (length + v[k - 1])) : 0;
        diagonal[k] = v[k];
        beside[k] = -length;
        v[k - 1] += length;
        for (int i = 0; i < k; i++) v[i] *= scale;
        for (int i = 0; i < k; i++) {
            p[i] = dot(i + 1, matrix + i * n, v);
            add_multiple(i, v[i], matrix + i * n, p);
        }
        add_multiple(k, -dot(k, p, v) / 2, v, p);
        for (int i = 0; i < k; i++) {
            add_multiple(i + 1, -v[i], p, matrix + i * n);
            add_multiple(i + 1, -p[i], v, matrix + i * n);
        }
    }
    diagonal[0] = matrix[0];
}

void tridiagonalize(const Lapack *lapack, int n, double *matrix, double *diagonal, double *beside,
                    double *workspace) {
    beside[0] = 0;
    if (n < LAPACK_FROM) {
        small_tridiagonal(n, matrix, diagonal, beside, workspace);
        return;
    }
    double *tau = workspace;
    int size = (TRIDIAGONAL_WORKSPACE - 1) * n;
    int info;
    lapack->dsytrd("U", &n, matrix, &n, diagonal, beside + 1, tau, workspace + n, &size, &info);
    /* Its reflections are I - tau v v', where v ends with a 1 that is not stored. */
    for (int k = 1; k < n; k++) {
        double *v = matrix + (size_t)k * n;
        const double scale = sqrt(tau[k - 1]);
        v[k - 1] = 1;
        for (int i = 0; i < k; i++) v[i] *= scale;
    }
}

void dense_bend(void *context, const Evaluation *base, const Evaluation *trial, const double *step,
                double *into) {
    const DenseJacobian *dense = context;
    const int n = dense->n_columns;
    clear(n, into);
    for (int i = 0; i < base->n_rows; i++) {
        const double *row = dense->jacobian + (size_t)i * n;
        const double moved = dense->weights[i] * (trial->deviations[i] - base->deviations[i]);
        add_multiple(n, moved - dot(n, row, step), row, into);
    }
}
