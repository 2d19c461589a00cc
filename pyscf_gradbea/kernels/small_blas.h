/* BLAS entry points for block2, whose work is millions of products of tiny matrices.

   Loaded before block2, so that its calls land here. Small products run in the kernels below;
   large ones go to the library that bind_library names. Matrices are column-major.

   The file that includes this defines the type `real`, and BLAS(name) for its routines. */
#include <stddef.h>
#include <string.h>

typedef void gemm_fn(const char *, const char *, const int *, const int *, const int *,
                     const real *, const real *, const int *, const real *, const int *,
                     const real *, real *, const int *);
typedef void gemv_fn(const char *, const int *, const int *, const real *, const real *,
                     const int *, const real *, const int *, const real *, real *,
                     const int *);

static gemm_fn *library_gemm;
static gemv_fn *library_gemv;

void BLAS(bind_library)(gemm_fn *gemm, gemv_fn *gemv) {
    library_gemm = gemm;
    library_gemv = gemv;
}

#if defined(__AVX512F__) || defined(__AVX2__)
#include "vectors.h"

/* Beyond these sizes a library's cache blocking pays for its set-up. */
enum { MAX_VOLUME = 128 * 128 * 128 * (8 / sizeof(real)), MAX_PACKED = 65536 / sizeof(real) };

/* C = alpha A B + beta C, with B[l, j] = b[l * b_row + j * b_col]. */
typedef struct {
    int n, k;
    real alpha, beta;
    ptrdiff_t lda, b_row, b_col, ldc;
} product;

/* A tile of C, `vectors` by `columns`, held in registers. Its last vector is either `masked`, or
   moved back to end on the last row, where it may overlap the one before. These three arguments
   are constants where inlined. */
INLINE void tile(const int vectors, const int columns, const int masked, int rows, product p,
                 const real *a, const real *b, real *c) {
    const int last = vectors - 1;
    const ptrdiff_t tail = masked ? last * LANES : rows - LANES;
    const mask some = first(rows - last * LANES);
#define AT(base, v) ((base) + ((v) == last ? tail : (v) * LANES))
#define LOAD(base, v) (masked && (v) == last ? load(AT(base, v), some) : load_all(AT(base, v)))
    vec sum[MAX_VECTORS][4], x[MAX_VECTORS];
    UNROLL for (int j = 0; j < columns; j++)
        UNROLL for (int v = 0; v < vectors; v++) sum[v][j] = splat(0);
    for (int l = 0; l < p.k; l++, a += p.lda, b += p.b_row) {
        UNROLL for (int v = 0; v < vectors; v++) x[v] = LOAD(a, v);
        UNROLL for (int j = 0; j < columns; j++) {
            vec y = splat(b[j * p.b_col]);
            UNROLL for (int v = 0; v < vectors; v++) sum[v][j] = fused(x[v], y, sum[v][j]);
        }
    }
    /* All loads come before any store: vectors overlap, and a masked store stalls a load. */
    UNROLL for (int j = 0; j < columns; j++)
        UNROLL for (int v = 0; v < vectors; v++) sum[v][j] *= splat(p.alpha);
    if (p.beta != 0) {
        UNROLL for (int j = 0; j < columns; j++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[v][j] = fused(LOAD(c + j * p.ldc, v), splat(p.beta), sum[v][j]);
    }
    UNROLL for (int j = 0; j < columns; j++)
        UNROLL for (int v = 0; v < vectors; v++) {
            if (masked && v == last) store(AT(c + j * p.ldc, v), some, sum[v][j]);
            else store_all(AT(c + j * p.ldc, v), sum[v][j]);
        }
}

INLINE void strip(const int vectors, const int masked, int rows, product p, const real *a,
                  const real *b, real *c) {
    int left = p.n;
    for (; left >= 4; left -= 4, b += 4 * p.b_col, c += 4 * p.ldc)
        tile(vectors, 4, masked, rows, p, a, b, c);
    if (left == 1) tile(vectors, 1, masked, rows, p, a, b, c);
    else if (left == 2) tile(vectors, 2, masked, rows, p, a, b, c);
    else if (left == 3) tile(vectors, 3, masked, rows, p, a, b, c);
}

INLINE void multiply(int m, product p, const real *a, const real *b, real *c) {
    const int full = MAX_VECTORS * LANES;
    for (int rows; m > 0; m -= rows, a += rows, c += rows) {
        /* Leave no last strip of one vector, whose few sums wait on each other. */
        rows = m <= full ? m : m <= full + LANES ? full - LANES : full;
        if (rows <= LANES) strip(1, 1, rows, p, a, b, c);
        else if (rows <= 2 * LANES) strip(2, FREE_MASKS, rows, p, a, b, c);
        else if (rows <= 3 * LANES) strip(3, FREE_MASKS, rows, p, a, b, c);
        else strip(MAX_VECTORS, FREE_MASKS, rows, p, a, b, c);
    }
}

INLINE int padded(int count) { return (count + LANES - 1) & -LANES; }

/* out[i + l * padded(m)] = a[l + i * lda]; `out` has room for padded(m) * padded(k). */
INLINE void pack_transposed(int m, int k, const real *a, ptrdiff_t lda, real *out) {
    /* The squares jump about in memory, which the processor would not foresee. */
    for (ptrdiff_t i = 0; i < m * lda && i < MAX_PACKED; i += 64 / sizeof(real))
        __builtin_prefetch(a + i, 0, 2);
    for (int i = 0; i < m; i += SIDE)
        for (int l = 0; l < k; l += SIDE) {
            row r[SIDE];
            UNROLL for (int j = 0; j < SIDE; j++)
                r[j] = load_row(a + l + (i + j < m ? i + j : m - 1) * lda,
                                k - l < SIDE ? k - l : SIDE);
            transpose(r);
            UNROLL for (int j = 0; j < SIDE; j++)
                memcpy(out + i + (l + j) * padded(m), &r[j], sizeof(row));
        }
}

INLINE int transposed(const char *flag) { return (*flag | 32) != 'n'; }

/* Kept apart from gemm, whose short cut must not pay for this large stack frame. */
static __attribute__((noinline)) void
general_gemm(const char *ta, const char *tb, const int *m, const int *n, const int *k,
             const real *alpha, const real *a, const int *lda, const real *b, const int *ldb,
             const real *beta, real *c, const int *ldc) {
    real packed[MAX_PACKED] __attribute__((aligned(64)));
    int flip = transposed(ta) && (*m > 1);
    if ((double)*m * *n * *k > MAX_VOLUME || *alpha == 0 ||
        (flip && (ptrdiff_t)padded(*m) * padded(*k) > MAX_PACKED)) {
        library_gemm(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
        return;
    }
    product p = {*n, *k, *alpha, *beta, transposed(ta) ? 1 : *lda,
                 transposed(tb) ? *ldb : 1, transposed(tb) ? 1 : *ldb, *ldc};
    if (flip) {
        pack_transposed(*m, *k, a, *lda, packed);
        a = packed;
        p.lda = padded(*m);
    }
    multiply(*m, p, a, b, c);
}

typedef real pair __attribute__((vector_size(2 * sizeof(real)), aligned(sizeof(real)), may_alias));
typedef real quad __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));

/* y += scale x, for a contiguous y. A masked store would stall the load of the next row. */
INLINE void add_scaled(int count, real scale, const real *x, ptrdiff_t step, real *y) {
    if (step == 1) {
        for (; count >= LANES; count -= LANES, x += LANES, y += LANES)
            store_all(y, fused(splat(scale), load_all(x), load_all(y)));
        for (; count >= 4; count -= 4, x += 4, y += 4) *(quad *)y += scale * *(const quad *)x;
    }
    for (; count >= 4; count -= 4, x += 4 * step, y += 4)
        *(quad *)y += scale * (quad){x[0], x[step], x[2 * step], x[3 * step]};
    if (count & 2) {
        *(pair *)y += scale * (pair){x[0], x[step]};
        x += 2 * step, y += 2;
    }
    if (count & 1) *y += scale * *x;
}

void BLAS(gemm)(const char *ta, const char *tb, const int *m, const int *n, const int *k,
           const real *alpha, const real *a, const int *lda, const real *b, const int *ldb,
           const real *beta, real *c, const int *ldc) {
    /* Nine calls in ten: block2 adds and transposes operators row by row, as products. */
    if (*n == 1 && *k == 1 && *beta == 1)
        add_scaled(*m, *alpha * *b, a, transposed(ta) ? *lda : 1, c);
    else general_gemm(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
}

void BLAS(axpy)(const int *n, const real *alpha, const real *x, const int *incx, real *y,
           const int *incy) {
    /* block2 never passes a negative stride. */
    if (*incy == 1) add_scaled(*n, *alpha, x, *incx, y);
    else for (ptrdiff_t i = 0; i < *n; i++) y[i * *incy] += *alpha * x[i * *incx];
}

#else

void BLAS(gemm)(const char *ta, const char *tb, const int *m, const int *n, const int *k,
           const real *alpha, const real *a, const int *lda, const real *b, const int *ldb,
           const real *beta, real *c, const int *ldc) {
    library_gemm(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
}

#endif

void BLAS(gemv)(const char *trans, const int *m, const int *n, const real *alpha, const real *a,
           const int *lda, const real *x, const int *incx, const real *beta, real *y,
           const int *incy) {
    library_gemv(trans, m, n, alpha, a, lda, x, incx, beta, y, incy);
}
