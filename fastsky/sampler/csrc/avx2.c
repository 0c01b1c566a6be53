/* The kernel for processors with AVX2 and FMA. */
#if defined(__x86_64__)
#include <immintrin.h>
#define WIDTH 8
#define TARGET __attribute__((target("avx2,fma")))
#define ENTRY fastsky_avx2
#include "kernel.h"
#endif
