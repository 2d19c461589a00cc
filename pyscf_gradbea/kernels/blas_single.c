/* The routines of small_blas.h in single precision. */
#define SINGLE
typedef float real;
#define BLAS(name) s##name
#include "small_blas.h"

#ifdef __SSE__
#include <xmmintrin.h>

/* Products of small amplitudes underflow in single precision, which some processors handle a
   hundred times more slowly. Threads that start later inherit the setting. */
void flush_to_zero(void) { _mm_setcsr(_mm_getcsr() | 0x8040); }
#else
void flush_to_zero(void) {}
#endif
