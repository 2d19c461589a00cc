/* BLAS entry points for block2, whose work is millions of products of tiny matrices.

   Loaded before block2, so that its calls land here. Small products run in the kernels below;
   large ones go to the library that gradbea_bind names. Matrices are column-major. */
#include <stddef.h>
#include <string.h>

typedef void gemm_fn(const char *, const char *, const int *, const int *, const int *,
                     const double *, const double *, const int *, const double *, const int *,
                     const double *, double *, const int *);
typedef void gemv_fn(const char *, const int *, const int *, const double *, const double *,
                     const int *, const double *, const int *, const double *, double *,
                     const int *);

static gemm_fn *library_gemm;
static gemv_fn *library_gemv;

void gradbea_bind(gemm_fn *gemm, gemv_fn *gemv) {
    library_gemm = gemm;
    library_gemv = gemv;
}

#if defined(__AVX512F__) || defined(__AVX2__)
#include <immintrin.h>
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

/* Beyond these sizes a library's cache blocking pays for its set-up. */
enum { MAX_VOLUME = 128 * 128 * 128, MAX_PACKED = 8192 };

#ifdef __AVX512F__
enum { LANES = 8, MAX_VECTORS = 4, FREE_MASKS = 1 };
typedef __m512d vec;
typedef __mmask8 mask;
INLINE mask first(int count) { return (mask)((1u << count) - 1); }
INLINE vec load(const double *p, mask m) { return _mm512_maskz_loadu_pd(m, p); }
INLINE void store(double *p, mask m, vec x) { _mm512_mask_storeu_pd(p, m, x); }
#define load_all _mm512_loadu_pd
#define store_all _mm512_storeu_pd
#define splat _mm512_set1_pd
#define fused _mm512_fmadd_pd

INLINE void transpose(vec r[8]) {
    vec s[8], t[8];
    UNROLL for (int i = 0; i < 8; i += 2) {
        s[i] = _mm512_unpacklo_pd(r[i], r[i + 1]);
        s[i + 1] = _mm512_unpackhi_pd(r[i], r[i + 1]);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        int j = i / 2 * 4 + i % 2;
        t[j] = _mm512_shuffle_f64x2(s[j], s[j + 2], 0x88);
        t[j + 2] = _mm512_shuffle_f64x2(s[j], s[j + 2], 0xdd);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        r[i] = _mm512_shuffle_f64x2(t[i], t[i + 4], 0x88);
        r[i + 4] = _mm512_shuffle_f64x2(t[i], t[i + 4], 0xdd);
    }
}
#else
enum { LANES = 4, MAX_VECTORS = 3, FREE_MASKS = 0 }; /* a mask takes a register from the sums */
typedef __m256d vec;
typedef __m256i mask;
INLINE mask first(int count) {
    return _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_set_epi64x(3, 2, 1, 0));
}
INLINE vec load(const double *p, mask m) { return _mm256_maskload_pd(p, m); }
INLINE void store(double *p, mask m, vec x) {
    /* AMD's masked store is microcoded, and slower than these. */
    int bits = _mm256_movemask_pd((vec)m);
    if (bits == 15) _mm256_storeu_pd(p, x);
    else if (bits == 1) p[0] = x[0];
    else {
        _mm_storeu_pd(p, _mm256_castpd256_pd128(x));
        if (bits == 7) p[2] = x[2];
    }
}
#define load_all _mm256_loadu_pd
#define store_all _mm256_storeu_pd
#define splat _mm256_set1_pd
#define fused _mm256_fmadd_pd

INLINE void transpose(vec r[4]) {
    vec a = _mm256_unpacklo_pd(r[0], r[1]), b = _mm256_unpackhi_pd(r[0], r[1]);
    vec c = _mm256_unpacklo_pd(r[2], r[3]), d = _mm256_unpackhi_pd(r[2], r[3]);
    r[0] = _mm256_permute2f128_pd(a, c, 0x20);
    r[1] = _mm256_permute2f128_pd(b, d, 0x20);
    r[2] = _mm256_permute2f128_pd(a, c, 0x31);
    r[3] = _mm256_permute2f128_pd(b, d, 0x31);
}
#endif

/* C = alpha A B + beta C, with B[l, j] = b[l * b_row + j * b_col]. */
typedef struct {
    int n, k;
    double alpha, beta;
    ptrdiff_t lda, b_row, b_col, ldc;
} product;

/* A tile of C, `vectors` by `columns`, held in registers. Its last vector is either `masked`, or
   moved back to end on the last row, where it may overlap the one before. These three arguments
   are constants where inlined. */
INLINE void tile(const int vectors, const int columns, const int masked, int rows, product p,
                 const double *a, const double *b, double *c) {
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

INLINE void strip(const int vectors, const int masked, int rows, product p, const double *a,
                  const double *b, double *c) {
    int left = p.n;
    for (; left >= 4; left -= 4, b += 4 * p.b_col, c += 4 * p.ldc)
        tile(vectors, 4, masked, rows, p, a, b, c);
    if (left == 1) tile(vectors, 1, masked, rows, p, a, b, c);
    else if (left == 2) tile(vectors, 2, masked, rows, p, a, b, c);
    else if (left == 3) tile(vectors, 3, masked, rows, p, a, b, c);
}

INLINE void multiply(int m, product p, const double *a, const double *b, double *c) {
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
INLINE void pack_transposed(int m, int k, const double *a, ptrdiff_t lda, double *out) {
    for (int i = 0; i < m; i += LANES)
        for (int l = 0; l < k; l += LANES) {
            vec r[LANES];
            mask some = first(k - l < LANES ? k - l : LANES);
            UNROLL for (int j = 0; j < LANES; j++)
                r[j] = load(a + l + (i + j < m ? i + j : m - 1) * lda, some);
            transpose(r);
            UNROLL for (int j = 0; j < LANES; j++) store_all(out + i + (l + j) * padded(m), r[j]);
        }
}

INLINE int transposed(const char *flag) { return (*flag | 32) != 'n'; }

/* Kept apart from dgemm, whose short cut must not pay for this large stack frame. */
static __attribute__((noinline)) void
general_gemm(const char *ta, const char *tb, const int *m, const int *n, const int *k,
             const double *alpha, const double *a, const int *lda, const double *b, const int *ldb,
             const double *beta, double *c, const int *ldc) {
    double packed[MAX_PACKED] __attribute__((aligned(64)));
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

/* y += scale x, for a contiguous y. */
INLINE void add_scaled(int count, double scale, const double *x, ptrdiff_t step, double *y) {
    __m256d factor = _mm256_set1_pd(scale);
    if (step == 1) {
        for (; count >= LANES; count -= LANES, x += LANES, y += LANES)
            store_all(y, fused(splat(scale), load_all(x), load_all(y)));
    }
    for (; count >= 4; count -= 4, x += 4 * step, y += 4) {
        __m256d some = _mm256_setr_pd(x[0], x[step], x[2 * step], x[3 * step]);
        _mm256_storeu_pd(y, _mm256_fmadd_pd(factor, some, _mm256_loadu_pd(y)));
    }
    if (count & 2) {
        __m128d some = _mm_setr_pd(x[0], x[step]);
        _mm_storeu_pd(y, _mm_fmadd_pd(_mm256_castpd256_pd128(factor), some, _mm_loadu_pd(y)));
        x += 2 * step, y += 2;
    }
    if (count & 1) *y += scale * *x;
}

void dgemm(const char *ta, const char *tb, const int *m, const int *n, const int *k,
           const double *alpha, const double *a, const int *lda, const double *b, const int *ldb,
           const double *beta, double *c, const int *ldc) {
    /* Nine calls in ten: block2 adds and transposes operators row by row, as products. */
    if (*n == 1 && *k == 1 && *beta == 1)
        add_scaled(*m, *alpha * *b, a, transposed(ta) ? *lda : 1, c);
    else general_gemm(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
}

void daxpy(const int *n, const double *alpha, const double *x, const int *incx, double *y,
           const int *incy) {
    /* block2 never passes a negative stride. */
    if (*incy == 1) add_scaled(*n, *alpha, x, *incx, y);
    else for (ptrdiff_t i = 0; i < *n; i++) y[i * *incy] += *alpha * x[i * *incx];
}

#else

void dgemm(const char *ta, const char *tb, const int *m, const int *n, const int *k,
           const double *alpha, const double *a, const int *lda, const double *b, const int *ldb,
           const double *beta, double *c, const int *ldc) {
    library_gemm(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
}

#endif

void dgemv(const char *trans, const int *m, const int *n, const double *alpha, const double *a,
           const int *lda, const double *x, const int *incx, const double *beta, double *y,
           const int *incy) {
    library_gemv(trans, m, n, alpha, a, lda, x, incx, beta, y, incy);
}
