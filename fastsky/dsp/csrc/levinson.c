/* Levinson's recursion. toeplitz.py states the same steps in NumPy, and explains the arrays. */
#include <stddef.h>

static inline __attribute__((always_inline)) void
recur(ptrdiff_t count, const double *restrict backwards, const double *restrict target, double *restrict forward,
      double *restrict reversed, double *restrict solution) {
    double error = backwards[count - 1];
    for (ptrdiff_t order = 1; order < count; order++) {
        const double *row = backwards + count - 1 - order;
        double *backward = reversed + count - 1 - order, predicted = 0, reached = 0;
#pragma omp simd reduction(+ : predicted, reached) simdlen(16)
        for (ptrdiff_t k = 0; k < order; k++) predicted += row[k] * forward[k], reached += row[k] * solution[k];
        double reflection = -predicted / error;
        error *= 1 - reflection * reflection;
        double share = (target[order] - reached) / error;
#pragma omp simd
        for (ptrdiff_t k = 0; k <= order; k++) {
            double before = forward[k];
            forward[k] += reflection * backward[k];
            backward[k] += reflection * before;
            solution[k] += share * backward[k];
        }
    }
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) static void recur_avx2(ptrdiff_t count, double *rows) {
    recur(count, rows, rows + count, rows + 2 * count, rows + 3 * count, rows + 4 * count);
}
#endif

void fastsky_levinson(ptrdiff_t count, double *rows) {
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        recur_avx2(count, rows);
        return;
    }
#endif
    recur(count, rows, rows + count, rows + 2 * count, rows + 3 * count, rows + 4 * count);
}
