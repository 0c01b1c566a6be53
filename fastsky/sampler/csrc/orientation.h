/* Several tries at the binary's orientation for one sky position and time. See twin_orientation.py, and
   "Orientation proposals" in docs/reference/method.md for the derivation. */

enum { DOMINANT_TRIES = 6, EVEN_TRIES = 5, AIMED_TRIES = 9, HARMONIC_TRIES = EVEN_TRIES + AIMED_TRIES };
#define QUIET_NORM 0.25f

typedef struct {
    real snr2, norm; /* signed squared SNR, and (h|h) at unit distance */
    real density;    /* of all the tries together, over the prior's */
    real orientation[4];
} Try;

INLINE real reach(real norm) { return (norm + QUIET_NORM) * root(norm + QUIET_NORM); }

/* Picks a try by a rough marginal likelihood. Returns the log of the summed weights, less the pick's reach. */
INLINE real pick(const Try *tries, int count, float beta, real uniform, Try *chosen) {
    real top = all(0), total = all(0), below[HARMONIC_TRIES];
    for (int k = 0; k < count; k++) top = larger(tries[k].snr2, top);
    for (int k = 0; k < count; k++) {
        real rough = exponential(0.5f * beta * (larger(tries[k].snr2, all(0)) - top));
        below[k] = total;
        total += rough * reach(tries[k].norm) / tries[k].density;
    }
    *chosen = tries[0];
    for (int k = 1; k < count; k++) {
        integer take = uniform * total > below[k];
        chosen->snr2 = where(take, tries[k].snr2, chosen->snr2);
        chosen->norm = where(take, tries[k].norm, chosen->norm);
        UNROLLED for (int n = 0; n < 4; n++)
            chosen->orientation[n] = where(take, tries[k].orientation[n], chosen->orientation[n]);
    }
    return 0.5f * beta * top + logarithm(total) - beta * logarithm(reach(chosen->norm));
}

/* The network's response to the two circular polarisations, and the best-fitting mixture of them. */
typedef struct {
    cplx right, left, coupling, best_right, best_left;
    real diagonal, power, fit, spread;
} Circular;

INLINE void fit_circular(Circular *c, float beta) {
    real size = abs2(c->right) + abs2(c->left) + TINY, unit = 1 / root(size), inverse = 1 / c->diagonal;
    c->right = scaled(c->right, unit), c->left = scaled(c->left, unit);
    c->coupling = scaled(c->coupling, inverse);
    c->power = size * inverse;
    real loudness = beta * c->power + 4, ridge = 1.00001f + 2 / loudness;
    c->best_right = minus(scaled(c->right, ridge), times(c->coupling, c->left));
    c->best_left = minus(scaled(c->left, ridge), times(star(c->coupling), c->right));
    c->fit = dot(c->right, c->best_right) + dot(c->left, c->best_left) + 1e-9f;
    real determinant = ridge * ridge - abs2(c->coupling);
    c->spread = 4 * determinant * determinant / (loudness * c->fit + determinant);
}

/* `right` and `left` have moduli p^2 and m^2, where p = (1 + cos inclination) / 2 = 1 - m. */
INLINE Try try_circular(const Circular *c, cplx right, cplx left, real p, real m) {
    real overlap = abs2(plus(times(star(right), c->right), times(star(left), c->left))) + 1e-12f;
    real p3 = p * p * p, m3 = m * m * m;
    real norm = larger(p3 * p + m3 * m + 2 * dot(right, times(left, c->coupling)), all(1e-7f));
    real miss = abs2(minus(times(c->best_right, left), times(c->best_left, right)));
    real inverse = 1 / (overlap * c->spread + miss + 1e-24f), tail = c->fit * c->spread * inverse;
    real near_fit = 8 * tail * tail * overlap * inverse * p3 * m3;
    real near_poles = 8 * (p3 * p3 * p + m3 * m3 * m);
    return (Try){c->power * overlap / norm, c->diagonal * norm, 2 * (near_poles + near_fit),
                 {right.re, right.im, left.re, left.im}};
}

INLINE void try_dominant(Circular *c, float beta, const bits random[2], Try tries[DOMINANT_TRIES]) {
    fit_circular(c, beta);
    cplx turn = phasor(lower(random[0])), aside = phasor(lower(random[1]));
    real height = upper(random[0]), radius = upper(random[1]);
    UNROLLED for (int k = 0; k < 2; k++) {
        real p = root(root(root(height))), m = 1 - p;
        cplx large = {p * p, all(0)}, small = scaled(turn, m * m);
        tries[3 * k] = try_circular(c, large, small, p, m);
        tries[3 * k + 1] = try_circular(c, small, large, m, p);

        cplx step = scaled(aside, root(c->spread * (1 / root(radius) - 1)));
        cplx right = minus(c->best_right, times(step, star(c->left)));
        cplx left = plus(c->best_left, times(step, star(c->right)));
        p = root(root(abs2(right) + 1e-30f)), m = root(root(abs2(left) + 1e-30f));
        real unit = 1 / (p + m), square = unit * unit;
        tries[3 * k + 2] = try_circular(c, scaled(right, square), scaled(left, square), p * unit, m * unit);

        height = 1 - height, radius = 1 - radius;
        turn = scaled(turn, all(-1)), aside = scaled(aside, all(-1));
    }
}

/* (d|h) by harmonic as terms in cos and sin 2 psi, and (h|h) by lag as terms in 1, cos and sin 4 psi. */
typedef struct { cplx overlap[MAX_HARMONICS][2], norm[MAX_HARMONICS][3]; } Harmonics;

INLINE cplx unit(cplx z) { return scaled(z, 1 / root(abs2(z))); }
INLINE cplx either(integer mask, cplx yes, cplx no) { return (cplx){where(mask, yes.re, no.re), where(mask, yes.im, no.im)}; }

/* A number whose angle is half that of z. */
INLINE cplx half_angle(cplx z) {
    real size = root(abs2(z)) + 1e-9f;
    return either(z.re > 0, (cplx){size + z.re, z.im}, (cplx){z.im, size - z.re});
}

INLINE real main_norm(const Harmonics *h, cplx twice) {
    real norm = h->norm[0][0].re + h->norm[0][1].re * twice.re + h->norm[0][2].re * twice.im;
    return larger(norm, 1e-6f * h->norm[0][0].re + TINY);
}

/* The try at psi = exp(2i psi), with an orbital phase near the m = 2 harmonic's best, turned by `shift`. */
INLINE Try try_angle(const Harmonics *h, int count, float beta, cplx psi, cplx spin, cplx shift) {
    cplx twice = times(psi, psi), z = mix(h->overlap[count > 1][0], psi.re, h->overlap[count > 1][1], psi.im);
    real norm = main_norm(h, twice);
    if (count == 1) return (Try){abs2(z) / norm, norm, all(1), {psi.re, psi.im, all(1), all(0)}};
    real width = 1 / root(1 + 1.5f * beta * abs2(z) / norm), overlap = all(0), least = 1e-3f * norm;
    cplx aside = {spin.re, spin.im * width}, phase = unit(times(times(half_angle(z), shift), aside)), power = phase;
    for (int n = 0; n < count; n++, power = times(power, phase)) {
        overlap += dot(power, mix(h->overlap[n][0], psi.re, h->overlap[n][1], psi.im));
        if (n + 1 == count) break;
        const cplx *lag = h->norm[n + 1];
        norm += dot(star(power), plus(lag[0], mix(lag[1], twice.re, lag[2], twice.im)));
    }
    norm = larger(norm, least);
    return (Try){overlap * larger(overlap, -overlap) / norm, norm, abs2(aside) / width, {psi.re, psi.im, phase.re, phase.im}};
}

/* Where the tries are aimed: exp(2i psi), its width, and the turn from the m = 2 harmonic's best phase. */
typedef struct { cplx psi, shift; real width, power; } Aim;

INLINE Aim aim_at_main(const Harmonics *h, int count, float beta) {
    real level = h->norm[0][0].re + TINY, scale = 1 / root(level);
    cplx a = scaled(h->overlap[count > 1][0], scale), b = scaled(h->overlap[count > 1][1], scale);
    cplx heard = {(abs2(a) - abs2(b)) / 2, dot(a, b)}, tilt = {h->norm[0][1].re / level, h->norm[0][2].re / level};
    real mean = (abs2(a) + abs2(b)) / 2, ridge = 1.00001f + 2 / (beta * mean + 4);
    real first = ridge * ridge - abs2(tilt), second = mean * ridge - dot(heard, tilt);
    real best = (second + root(larger(second * second - first * (mean * mean - abs2(heard)), all(0)))) / first;
    cplx towards = minus(heard, scaled(tilt, best)), psi = unit(half_angle(towards));
    real bend = root(abs2(towards)) / (ridge + dot(tilt, times(psi, psi)));
    return (Aim){psi, {all(1), all(0)}, 1 / root(1 + beta * bend), best};
}

/* With psi or else the phase turned by a small angle. The phase rests on a square root, which must keep its sign. */
INLINE Aim turned(const Harmonics *h, Aim aim, int in_psi, real angle) {
    cplx turn = unit((cplx){all(1), angle}), psi = in_psi ? times(aim.psi, turn) : aim.psi;
    cplx before = half_angle(mix(h->overlap[1][0], aim.psi.re, h->overlap[1][1], aim.psi.im));
    cplx after = half_angle(mix(h->overlap[1][0], psi.re, h->overlap[1][1], psi.im));
    cplx shift = in_psi ? scaled(aim.shift, where(dot(before, after) < 0, all(-1), all(1))) : times(aim.shift, turn);
    return (Aim){psi, shift, aim.width, aim.power};
}

/* The other harmonics move a loud signal's peak by many widths. Take the best of the four that the m = 2 harmonic
   cannot tell apart, and climb it by parabolas. */
static TARGET Aim aim_at_all(const Harmonics *h, int count, float beta, Aim aim) {
    const cplx one = {all(1), all(0)}, first = aim.psi;
    real top = all(-1e30f);
    for (int k = 0; k < 4; k++) {
        cplx psi = scaled(first, all(k & 1 ? -1 : 1)), shift = scaled(one, all(k & 2 ? -1 : 1));
        real fit = try_angle(h, count, beta, psi, one, shift).snr2;
        aim.psi = either(fit > top, psi, aim.psi), aim.shift = either(fit > top, shift, aim.shift);
        top = larger(fit, top);
    }
    for (int k = 0; k < 4; k++) {
        real step = smaller(k & 1 ? 4 * aim.width : 3 / root(beta * aim.power + 1), all(0.2f)), fit[3];
        for (int side = 0; side < 3; side++) {
            Aim moved = turned(h, aim, k & 1, (float)(side - 1) * step);
            fit[side] = try_angle(h, count, beta, moved.psi, one, moved.shift).snr2;
        }
        real slope = fit[2] - fit[0], bend = larger(2 * fit[1] - fit[0] - fit[2], larger(slope, -slope) / 8 + 1e-3f);
        aim = turned(h, aim, k & 1, step * slope / (2 * bend));
    }
    return aim;
}

INLINE void try_harmonics(const Harmonics *h, int count, float beta, int loud, const bits random[2], Try tries[HARMONIC_TRIES]) {
    const cplx fifth = {all(0.309016994f), all(0.951056516f)}, ninth = {all(0.766044443f), all(0.642787610f)};
    const cplx golden = {all(-0.737368878f), all(0.675490294f)};
    Aim aim = aim_at_main(h, count, beta);
    if (loud && count > 1) aim = aim_at_all(h, count, beta, aim);
    cplx turn = phasor(upper(random[0])), spin = phasor(upper(random[1]));
    for (int k = 0; k < HARMONIC_TRIES; k++, turn = times(turn, k <= EVEN_TRIES ? fifth : ninth), spin = times(spin, golden)) {
        cplx off = k < EVEN_TRIES ? turn : unit((cplx){turn.re, turn.im * aim.width});
        tries[k] = try_angle(h, count, beta, times(aim.psi, off), spin, aim.shift);
        tries[k].density *= EVEN_TRIES + AIMED_TRIES * aim.width / abs2((cplx){off.re * aim.width, off.im});
    }
}
