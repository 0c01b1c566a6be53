/* Arithmetic on WIDTH lanes of float32, in the vector extensions of GCC and Clang. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 16")
#define TINY 1e-18f

typedef float real __attribute__((vector_size(4 * WIDTH)));
typedef int32_t integer __attribute__((vector_size(4 * WIDTH)));
typedef uint32_t bits __attribute__((vector_size(4 * WIDTH)));
typedef struct { real re, im; } cplx;

#if WIDTH == 16
#define EVENS 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30
#define ODDS 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#elif WIDTH == 8
#define EVENS 0, 2, 8, 10, 4, 6, 12, 14 /* within each half: AVX2 is slow to cross between them */
#define ODDS 1, 3, 9, 11, 5, 7, 13, 15
#else
#define EVENS 0, 2, 4, 6
#define ODDS 1, 3, 5, 7
#endif
#ifdef __clang__
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (integer){order})
#endif

INLINE real all(float x) { return x - (real){0}; }
INLINE real to_real(integer x) { return __builtin_convertvector(x, real); }
INLINE integer truncated(real x) { return __builtin_convertvector(x, integer); }
INLINE real load(const float *p) { real x; memcpy(&x, p, sizeof x); return x; }
INLINE void store(float *p, real x) { memcpy(p, &x, sizeof x); }
INLINE real where(integer mask, real yes, real no) { return (real)((mask & (integer)yes) | (~mask & (integer)no)); }

/* `larger` and `smaller` return b where a is NaN, so a clamped index is always in range. */
#if WIDTH == 16
INLINE real root(real x) { return _mm512_sqrt_ps(x); }
INLINE real larger(real a, real b) { return _mm512_max_ps(a, b); }
INLINE real smaller(real a, real b) { return _mm512_min_ps(a, b); }
#elif WIDTH == 8
INLINE real root(real x) { return _mm256_sqrt_ps(x); }
INLINE real larger(real a, real b) { return _mm256_max_ps(a, b); }
INLINE real smaller(real a, real b) { return _mm256_min_ps(a, b); }
#else
INLINE real root(real x) { return (real){__builtin_sqrtf(x[0]), __builtin_sqrtf(x[1]), __builtin_sqrtf(x[2]), __builtin_sqrtf(x[3])}; }
INLINE real larger(real a, real b) { return where(a > b, a, b); }
INLINE real smaller(real a, real b) { return where(a < b, a, b); }
#endif
INLINE real clamp(real x, float low, float high) { return smaller(larger(x, all(low)), all(high)); }

#if WIDTH < 16
INLINE void gather4(const float *base, const int32_t at[WIDTH], real field[4]) {
    real row[4];
    UNROLLED for (int k = 0; k < 4; k++) {
#if WIDTH == 8
        row[k] = _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(base + at[k])),
                                      _mm_loadu_ps(base + at[k + 4]), 1);
#else
        row[k] = load(base + at[k]);
#endif
    }
    real even[2] = {SHUFFLE(row[0], row[1], EVENS), SHUFFLE(row[2], row[3], EVENS)};
    real odd[2] = {SHUFFLE(row[0], row[1], ODDS), SHUFFLE(row[2], row[3], ODDS)};
    field[0] = SHUFFLE(even[0], even[1], EVENS), field[1] = SHUFFLE(odd[0], odd[1], EVENS);
    field[2] = SHUFFLE(even[0], even[1], ODDS), field[3] = SHUFFLE(odd[0], odd[1], ODDS);
}
#endif

/* field[k] = base[index + k] for k below 8. Whole loads and a transposition beat eight gather instructions. */
INLINE void gather8(const float *base, integer index, real field[8]) {
    int32_t at[WIDTH];
    memcpy(at, &index, sizeof at);
    __asm__("" : "+m"(at)); /* reloading the lanes is cheaper than extracting them */
#if WIDTH == 16
    real row[8];
    UNROLLED for (int k = 0; k < 8; k++)
        row[k] = _mm512_insertf32x8(_mm512_castps256_ps512(_mm256_loadu_ps(base + at[2 * k])),
                                    _mm256_loadu_ps(base + at[2 * k + 1]), 1);
    UNROLLED for (int round = 0; round < 3; round++) {
        UNROLLED for (int k = 0; k < 4; k++) {
            field[k] = SHUFFLE(row[2 * k], row[2 * k + 1], EVENS);
            field[k + 4] = SHUFFLE(row[2 * k], row[2 * k + 1], ODDS);
        }
        UNROLLED for (int k = 0; k < 8; k++) row[k] = field[k];
    }
#else
    gather4(base, at, field);
    gather4(base + 4, at, field + 4);
#endif
}

#define ROUNDER 12582912.0f /* adding 1.5 * 2^23 rounds to an integer, which the low bits then hold */

/* Good to 3e-6. Arguments are clamped, so that products of results are never denormal or infinite. */
INLINE real exponential(real x) {
    x = clamp(x, -60, 60);
    real rounded = x * 1.44269504f + ROUNDER, f = x - (rounded - ROUNDER) * 0.693147181f;
    real series = 1 + f * (1 + f * (0.5f + f * (1 / 6.f + f * (1 / 24.f + f * (1 / 120.f)))));
    return (real)((bits)series + ((bits)rounded << 23));
}

INLINE real logarithm(real x) {
    integer power = ((integer)x - 0x3f3504f3) >> 23; /* leaves a mantissa between 1/sqrt(2) and sqrt(2) */
    real mantissa = (real)((bits)x - ((bits)power << 23)), s = (mantissa - 1) / (mantissa + 1), q = s * s;
    return to_real(power) * 0.693147181f + s * (2 + q * (2 / 3.f + q * (2 / 5.f + q * (2 / 7.f))));
}

/* exp(2 pi i turns) */
INLINE cplx phasor(real turns) {
    real rounded = turns * 4 + ROUNDER, x = (turns * 4 - (rounded - ROUNDER)) * 1.57079633f, q = x * x;
    real s = x * (1 + q * (-1 / 6.f + q * (1 / 120.f + q * (-1 / 5040.f + q * (1 / 362880.f)))));
    real c = 1 + q * (-0.5f + q * (1 / 24.f + q * (-1 / 720.f + q * (1 / 40320.f))));
    bits quadrant = (bits)rounded;
    integer swap = (quadrant & 1) != 0;
    return (cplx){(real)((bits)where(swap, s, c) ^ ((quadrant + 1) & 2) << 30),
                  (real)((bits)where(swap, c, s) ^ (quadrant & 2) << 30)};
}

INLINE cplx plus(cplx a, cplx b) { return (cplx){a.re + b.re, a.im + b.im}; }
INLINE cplx minus(cplx a, cplx b) { return (cplx){a.re - b.re, a.im - b.im}; }
INLINE cplx times(cplx a, cplx b) { return (cplx){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cplx scaled(cplx a, real x) { return (cplx){a.re * x, a.im * x}; }
INLINE cplx star(cplx a) { return (cplx){a.re, -a.im}; }
INLINE cplx mix(cplx a, real x, cplx b, real y) { return plus(scaled(a, x), scaled(b, y)); }
INLINE real dot(cplx a, cplx b) { return a.re * b.re + a.im * b.im; }
INLINE real abs2(cplx a) { return dot(a, a); }

/* Threefry-2x32 with 13 rounds (Salmon et al. 2011): 64 random bits for each counter. */
INLINE void threefry(uint64_t seed, bits x, bits y, bits out[2]) {
    static const int turn[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    uint32_t key[3] = {(uint32_t)seed, (uint32_t)(seed >> 32), 0x1BD11BDA};
    key[2] ^= key[0] ^ key[1];
    x += key[0], y += key[1];
    UNROLLED for (int round = 0; round < 13; round++) {
        x += y;
        y = (y << turn[round % 8] | y >> (32 - turn[round % 8])) ^ x;
        if (round % 4 == 3) {
            uint32_t n = round / 4 + 1;
            x += key[n % 3], y += key[(n + 1) % 3] + n;
        }
    }
    out[0] = x, out[1] = y;
}

/* Two uniform numbers in (0, 1) from each word. */
INLINE real upper(bits word) { return (to_real((integer)(word >> 16)) + 0.5f) * (1 / 65536.f); }
INLINE real lower(bits word) { return (to_real((integer)(word & 0xffff)) + 0.5f) * (1 / 65536.f); }
