/* The kernel for any processor, and the test for the faster ones. */
#define WIDTH 4
#define TARGET
#define ENTRY fastsky_portable
#include "kernel.h"

/* The most chains that this processor can step at once. */
int fastsky_width(void) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
        return 16;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
    return 4;
}
