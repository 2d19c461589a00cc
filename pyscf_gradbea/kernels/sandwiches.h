/* Carries many operators across one site, for mps/stacks.py. Matrices are row-major here. */
#include <stdint.h>

/* Y += factor L X R, where Y is p by q and X is m by n. The letters are offsets. */
typedef struct {
    int64_t x, m, n, y, p, q, left, right;
} sandwich;

/* C = alpha A B + beta C, which is the transpose of a column-major product. */
static __attribute__((noinline)) void row_major(int rows, int inner, int columns, real alpha,
                                                const real *a, const real *b, real beta, real *c) {
    multiply(columns, (product){rows, inner, alpha, beta, columns, 1, inner, columns}, b, a, c);
}

/* One operator at a time, so that it stays in the cache. `half` has room for any X R. */
void add_sandwiches(int64_t operators, const real *from, int64_t from_size, real *to,
                    int64_t to_size, int64_t count, const sandwich *table, const real *factors,
                    const real *site, real *half) {
    for (; operators > 0; operators--, from += from_size, to += to_size)
        for (int64_t i = 0; i < count; i++) {
            const sandwich *s = table + i;
            if (!i || s->x != s[-1].x || s->right != s[-1].right)
                row_major(s->m, s->n, s->q, 1, from + s->x, site + s->right, 0, half);
            row_major(s->p, s->m, s->q, factors[i], site + s->left, half, 1, to + s->y);
        }
}
