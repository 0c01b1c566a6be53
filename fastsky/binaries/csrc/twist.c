/* Twists the modes up, one frequency to a lane. twist.py states the same steps in NumPy, and explains the arrays. */
#define WIDTH 4
#define TARGET
#include "../../sampler/csrc/vector.h"

enum { ORDERS = 4, TAPS = 6, TERMS = 3 };

typedef struct {
    ptrdiff_t modes, rows, nodes, known;
    const int64_t *orders;    /* (mode,) */
    const float *polynomials; /* (mode, hand, TERMS) */
    const int64_t *first;     /* (ORDERS, node) */
    const double *weights;    /* (ORDERS, node, TAPS) */
    const float *untwisted;   /* complex: (mode, row, node) */
    const double *turns;      /* (3, row, known) */
    const double *views;      /* (row, 2) */
    float *twisted;           /* complex: (ORDERS, row, 2, node) */
} Arrays;

/* One of the three angles. A long inspiral precesses so often that only a double can hold its whole turns. */
INLINE real angle_at(const Arrays *in, const double *turns, int order, integer node) {
    real found = all(0);
    UNROLLED for (int lane = 0; lane < WIDTH; lane++) {
        ptrdiff_t at = (order - 1) * in->nodes + node[lane];
        double sum = 0;
        UNROLLED for (int k = 0; k < TAPS; k++) sum += in->weights[TAPS * at + k] * turns[in->first[at] + k];
        found[lane] = sum - (int64_t)sum;
    }
    return found;
}

/* z to this power, or its conjugate to the opposite one, times a factor. */
INLINE cplx raised(cplx z, int power, cplx factor) {
    for (int k = 0; k < power; k++) factor = times(factor, z);
    for (int k = 0; k > power; k--) factor = times(factor, star(z));
    return factor;
}

INLINE void twist(const Arrays *in, ptrdiff_t row, int order, integer node, cplx tilt, cplx turn) {
    cplx angle[3], sum[2] = {{all(0), all(0)}, {all(0), all(0)}};
    UNROLLED for (int k = 0; k < 3; k++)
        angle[k] = phasor(angle_at(in, in->turns + (k * in->rows + row) * in->known, order, node));
    cplx a = mix(angle[0], tilt.re * angle[2].re, angle[1], tilt.im * angle[2].im);
    cplx b = mix(angle[1], tilt.re * angle[2].im, angle[0], -tilt.im * angle[2].re);
    real near = abs2(a);
    for (ptrdiff_t mode = 0; mode < in->modes; mode++) {
        if (in->orders[mode] != order) continue;
        const float *values = in->untwisted + 2 * (mode * in->rows + row) * in->nodes;
        cplx own = {all(0), all(0)};
        UNROLLED for (int lane = 0; lane < WIDTH; lane++)
            own.re[lane] = values[2 * node[lane]], own.im[lane] = values[2 * node[lane] + 1];
        UNROLLED for (int hand = 0; hand < 2; hand++) {
            const float *terms = in->polynomials + TERMS * (2 * mode + hand);
            sum[hand] = plus(sum[hand], scaled(own, terms[0] + near * (terms[1] + near * terms[2])));
        }
    }
    cplx right = times(sum[0], raised(a, 2 - order, raised(b, -2 - order, turn)));
    cplx left = times(sum[1], star(raised(a, 2 + order, raised(b, order - 2, turn))));
    cplx sides[2] = {plus(right, left), {left.im - right.im, right.re - left.re}};
    UNROLLED for (int side = 0; side < 2; side++) {
        float *out = in->twisted + 2 * (2 * ((order - 1) * in->rows + row) + side) * in->nodes;
        UNROLLED for (int lane = 0; lane < WIDTH; lane++)
            out[2 * node[lane]] = sides[side].re[lane], out[2 * node[lane] + 1] = sides[side].im[lane];
    }
}

void fastsky_twist(const Arrays *in) {
    for (ptrdiff_t row = 0; row < in->rows; row++) {
        cplx tilt = phasor(all(in->views[2 * row])), turn = phasor(all(in->views[2 * row + 1]));
        for (ptrdiff_t first = 0; first < in->nodes; first += WIDTH) {
            integer node; /* spare lanes repeat the last one */
            for (int lane = 0; lane < WIDTH; lane++) node[lane] = first + lane < in->nodes ? first + lane : in->nodes - 1;
            UNROLLED for (int order = 1; order <= ORDERS; order++) twist(in, row, order, node, tilt, turn);
        }
    }
}
