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

/* Narrower tiles would have BLAS spend its time on copies. */
enum { LEAST_TILE = 56, MOST_TILES = 6 };

typedef struct {
    const Blas *blas;
    double *block;
    int n_rows;
    int stride;
    double *gram;
    int n_tiles; /* along a side */
} Gram;

/* Our lower triangle, stored by rows, is the upper one of BLAS. The cheap diagonal comes last. */
static void gram_tile(void *context, int number) {
    Gram g = *(Gram *)context;
    int below = g.n_tiles - 1;
    while (number >= g.n_tiles - below) number -= g.n_tiles - below--;
    const int left = g.stride * number / g.n_tiles;
    const int top = g.stride * (number + below) / g.n_tiles;
    int width = g.stride * (number + 1) / g.n_tiles - left;
    int height = g.stride * (number + below + 1) / g.n_tiles - top;
    double *tile = g.gram + (size_t)top * g.stride + left;
    double one = 1;
    double zero = 0;
    if (below)
        g.blas->dgemm("N", "T", &width, &height, &g.n_rows, &one, g.block + left, &g.stride,
                      g.block + top, &g.stride, &zero, tile, &g.stride);
    else
        g.blas->dsyrk("U", "N", &width, &g.n_rows, &one, g.block + left, &g.stride, &zero, tile,
                      &g.stride);
}

void gram_matrix(const Blas *blas, Crew *crew, const double *block, int n_rows, int stride,
                 double *gram) {
    const int n_tiles = clip(stride / LEAST_TILE, 1, MOST_TILES);
    Gram g = {blas, (double *)block, n_rows, stride, gram, n_tiles};
    if (stride < BLAS_FROM)
        small_gram(block, n_rows, stride, gram);
    else
        share_out(crew, n_tiles * (n_tiles + 1) / 2, gram_tile, &g);
}

enum { MOST_BANDS = TRIDIAGONAL_WORKSPACE - 2, CELLS_PER_BAND = 30000 };

/* Householder's method in one pass per column: A loses u w' + w u', which the last reflection left
 * undone, and is multiplied by the next one's v. Each band of rows has a product of its own. */
typedef struct {
    size_t n;
    int size; /* of what is left of the matrix */
    int n_bands;
    double *matrix;
    const double *u;
    const double *w;
    const double *v;
    double *products;
} Reflection;

enum { ROWS_AT_ONCE = 4 }; /* which share the loads of the four vectors */

INLINE void reflect_rows(const Reflection *r, int first, int count, double *product) {
    double *rows = r->matrix + first * r->n;
    const double *u = r->u, *w = r->w, *v = r->v;
    const size_t n = r->n;
    Four sums[ROWS_AT_ONCE] = {{0}};
    double u_i[ROWS_AT_ONCE], w_i[ROWS_AT_ONCE], v_i[ROWS_AT_ONCE];
    copy(count, u + first, u_i);
    copy(count, w + first, w_i);
    copy(count, v + first, v_i);
    int j = 0;
    for (; j + 4 <= first; j += 4) {
        const Four u_j = *(const Four *)(u + j), w_j = *(const Four *)(w + j);
        const Four v_j = *(const Four *)(v + j);
        Four column = *(Four *)(product + j);
#pragma GCC unroll 4
        for (int k = 0; k < count; k++) {
            const Four cells = *(Four *)(rows + k * n + j) - (u_i[k] * w_j + w_i[k] * u_j);
            *(Four *)(rows + k * n + j) = cells;
            column += v_i[k] * cells;
            sums[k] += cells * v_j;
        }
        *(Four *)(product + j) = column;
    }
    for (int k = 0; k < count; k++) {
        double *row = rows + k * n;
        double sum = sums[k][0] + sums[k][1] + sums[k][2] + sums[k][3];
        for (int m = j; m <= first + k; m++) {
            row[m] -= u_i[k] * w[m] + w_i[k] * u[m];
            sum += row[m] * v[m];
            product[m] += m < first + k ? v_i[k] * row[m] : sum;
        }
    }
}

WIDE static void reflect_band(void *context, int band) {
    const Reflection *r = context;
    int row = r->size * sqrt((double)band / r->n_bands);
    const int end = r->size * sqrt((band + 1.0) / r->n_bands);
    double *product = r->products + band * r->n;
    clear(r->size, product);
    for (; row + ROWS_AT_ONCE <= end; row += ROWS_AT_ONCE)
        reflect_rows(r, row, ROWS_AT_ONCE, product);
    for (; row < end; row++) reflect_rows(r, row, 1, product);
}

WIDE void tridiagonalize(Crew *crew, int n, double *matrix, double *diagonal, double *beside,
                         double *workspace) {
    double *w = workspace + n;
    Reflection r = {.n = n, .matrix = matrix, .u = workspace, .w = w, .products = w + n};
    clear(2 * r.n, workspace);
    for (int k = n - 1; k >= 0; k--) {
        double *v = matrix + k * r.n;
        add_multiple(k + 1, -r.u[k], w, v);
        add_multiple(k + 1, -w[k], r.u, v);
        diagonal[k] = v[k];
        beside[k] = k ? -copysign(sqrt(dot(k, v, v)), v[k - 1]) : 0;
        if (!k) break;
        const double length = -beside[k];
        const double scale = fabs(length) > 1e-150 ? 1 / sqrt(length * (length + v[k - 1])) : 0;
        v[k - 1] += length;
        for (int i = 0; i < k; i++) v[i] *= scale;
        r.v = v;
        r.size = k;
        r.n_bands = 1;
        while (r.n_bands < MOST_BANDS && square(k) >= 4.0 * r.n_bands * CELLS_PER_BAND)
            r.n_bands *= 2;
        share_out(crew, r.n_bands, reflect_band, &r);
        copy(k, r.products, w);
        for (int band = 1; band < r.n_bands; band++) add_multiple(k, 1, r.products + band * r.n, w);
        add_multiple(k, -dot(k, w, v) / 2, v, w);
        r.u = v;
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
