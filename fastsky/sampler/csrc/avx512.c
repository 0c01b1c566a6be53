/* The kernel for processors with AVX-512. */
#if defined(__x86_64__)
#include <immintrin.h>
#define WIDTH 16
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,fma")))
#define ENTRY fastsky_avx512
#include "kernel.h"
#endif
