/* The routines of small_blas.h in double precision. */
typedef double real;
#define BLAS(name) d##name
#include "small_blas.h"

#if defined(__AVX512F__) || defined(__AVX2__)
#include "sandwiches.h"
#endif
