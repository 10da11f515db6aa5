/* The LU factors of shift - J, by loops over the model's tables. A small model has its own,
 * unrolled versions of all but the transposed solve.
 *
 * Rows are stored in the order of the pivots: the cells left of the diagonal, the pivot's inverse,
 * and the cells right of it. */
#pragma once

#ifndef IS_UNROLLED
HOT void factor(const Real *restrict by_state, Real shift, Real *restrict lu) {
    Real row[N_STATES];
    memset(lu, 0, N_FACTORS * sizeof(Real));
    for (int k = 0; k < N_JACOBIAN; k++) lu[lu_place[k]] = -by_state[k];
    for (int rank = 0; rank < N_STATES; rank++) {
        const int diagonal = lu_diagonal[rank];
        lu[diagonal] += shift;
        for (int k = lu_first[rank]; k < lu_first[rank + 1]; k++) row[lu_column[k]] = lu[k];
        for (int k = lu_first[rank]; k < diagonal; k++) {
            const int above = lu_rank[lu_column[k]];
            const Real multiple = row[lu_column[k]] * lu[lu_diagonal[above]];
            lu[k] = multiple;
            for (int m = lu_diagonal[above] + 1; m < lu_first[above + 1]; m++)
                row[lu_column[m]] -= multiple * lu[m];
        }
        lu[diagonal] = 1 / row[lu_column[diagonal]];
        for (int k = diagonal + 1; k < lu_first[rank + 1]; k++) lu[k] = row[lu_column[k]];
    }
}

/* Two sums per row, so that an addition need not wait for the one before. */
#define DEFINE_SOLVE(name, Kind)                                                                   \
    static inline Kind name##_row(const Real *lu, const Kind *b, int first, int end, int own) {    \
        Kind even = b[own];                                                                        \
        Kind odd = {0};                                                                            \
        for (; first + 1 < end; first += 2) {                                                      \
            even -= lu[first] * b[lu_column[first]];                                               \
            odd -= lu[first + 1] * b[lu_column[first + 1]];                                        \
        }                                                                                          \
        if (first < end) even -= lu[first] * b[lu_column[first]];                                  \
        return even + odd;                                                                         \
    }                                                                                              \
    HOT void name(const Real *restrict lu, Kind *restrict b) {                                     \
        for (int rank = 0; rank < N_STATES; rank++) {                                              \
            const int diagonal = lu_diagonal[rank];                                                \
            const int own = lu_column[diagonal];                                                   \
            b[own] = name##_row(lu, b, lu_first[rank], diagonal, own);                             \
        }                                                                                          \
        for (int rank = N_STATES - 1; rank >= 0; rank--) {                                         \
            const int diagonal = lu_diagonal[rank];                                                \
            const int own = lu_column[diagonal];                                                   \
            b[own] = name##_row(lu, b, diagonal + 1, lu_first[rank + 1], own) * lu[diagonal];      \
        }                                                                                          \
    }

DEFINE_SOLVE(solve, Real)
#ifndef IS_ABREAST
DEFINE_SOLVE(solve_lanes, Lanes)
#endif
#endif

#ifndef IS_ABREAST
HOT void solve_transposed(const double *restrict lu, Lanes *restrict b) {
    for (int rank = 0; rank < N_STATES; rank++) {
        const int diagonal = lu_diagonal[rank];
        const Lanes own = b[lu_column[diagonal]] * lu[diagonal];
        b[lu_column[diagonal]] = own;
        for (int k = diagonal + 1; k < lu_first[rank + 1]; k++) b[lu_column[k]] -= lu[k] * own;
    }
    for (int rank = N_STATES - 1; rank >= 0; rank--) {
        const Lanes own = b[lu_column[lu_diagonal[rank]]];
        for (int k = lu_first[rank]; k < lu_diagonal[rank]; k++) b[lu_column[k]] -= lu[k] * own;
    }
}
#endif
