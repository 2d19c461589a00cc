/* The vector instructions behind small_blas.h, for each instruction set and type of `real`.

   A `vec` has LANES numbers. Matrices are transposed in squares of SIDE rows, each a `row`. */
#include <immintrin.h>
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

#ifdef SINGLE
#define OP(name) name##_ps
#define TYPE(name) name
#else
#define OP(name) name##_pd
#define TYPE(name) name##d
#endif

#ifdef __AVX512F__
enum { LANES = 64 / sizeof(real), SIDE = 8, MAX_VECTORS = 4, FREE_MASKS = 1 };
typedef TYPE(__m512) vec;
typedef __mmask16 mask;
INLINE mask first(int count) { return (mask)((1u << count) - 1); }
INLINE vec load(const real *p, mask m) { return OP(_mm512_maskz_loadu)(m, p); }
INLINE void store(real *p, mask m, vec x) { OP(_mm512_mask_storeu)(p, m, x); }
#define load_all OP(_mm512_loadu)
#define store_all OP(_mm512_storeu)
#define splat OP(_mm512_set1)
#define fused OP(_mm512_fmadd)
#else
/* A mask takes a register from the sums. */
enum { LANES = 32 / sizeof(real), SIDE = LANES, MAX_VECTORS = 3, FREE_MASKS = 0 };
typedef TYPE(__m256) vec;
typedef __m256i mask;
INLINE mask first(int count) {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(count * (8 / LANES)),
                              _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
INLINE vec load(const real *p, mask m) { return OP(_mm256_maskload)(p, m); }
INLINE void store(real *p, mask m, vec x) {
    /* AMD's masked store is microcoded, and slower than these. */
    int words = __builtin_popcount(_mm256_movemask_ps((__m256)m));
    char *to = (char *)p;
    __m128 part = _mm256_castps256_ps128((__m256)x);
    if (words == 8) OP(_mm256_storeu)(p, x);
    if (words & 4) memcpy(to, &part, 16), to += 16, part = _mm256_extractf128_ps((__m256)x, 1);
    if (words & 2) memcpy(to, &part, 8), to += 8, part = _mm_movehl_ps(part, part);
    if (words & 1) memcpy(to, &part, 4);
}
#define load_all OP(_mm256_loadu)
#define store_all OP(_mm256_storeu)
#define splat OP(_mm256_set1)
#define fused OP(_mm256_fmadd)
#endif

#ifdef SINGLE
typedef __m256 row;
INLINE row load_row(const real *p, int count) {
    __m256i places = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    return _mm256_maskload_ps(p, _mm256_cmpgt_epi32(_mm256_set1_epi32(count), places));
}
INLINE void transpose(row r[8]) {
    row s[8], t[8];
    UNROLL for (int i = 0; i < 8; i += 2) {
        s[i] = _mm256_unpacklo_ps(r[i], r[i + 1]);
        s[i + 1] = _mm256_unpackhi_ps(r[i], r[i + 1]);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        int j = i / 2 * 4 + i % 2;
        t[2 * i] = _mm256_shuffle_ps(s[j], s[j + 2], 0x44);
        t[2 * i + 1] = _mm256_shuffle_ps(s[j], s[j + 2], 0xee);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        r[i] = _mm256_permute2f128_ps(t[i], t[i + 4], 0x20);
        r[i + 4] = _mm256_permute2f128_ps(t[i], t[i + 4], 0x31);
    }
}
#else
typedef vec row;
INLINE row load_row(const real *p, int count) { return load(p, first(count)); }
#ifdef __AVX512F__
INLINE void transpose(row r[8]) {
    row s[8], t[8];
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
INLINE void transpose(row r[4]) {
    row a = _mm256_unpacklo_pd(r[0], r[1]), b = _mm256_unpackhi_pd(r[0], r[1]);
    row c = _mm256_unpacklo_pd(r[2], r[3]), d = _mm256_unpackhi_pd(r[2], r[3]);
    r[0] = _mm256_permute2f128_pd(a, c, 0x20);
    r[1] = _mm256_permute2f128_pd(b, d, 0x20);
    r[2] = _mm256_permute2f128_pd(a, c, 0x31);
    r[3] = _mm256_permute2f128_pd(b, d, 0x31);
}
#endif
#endif
