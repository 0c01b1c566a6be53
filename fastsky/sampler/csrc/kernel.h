/* Multiple-try independence chains, one to a lane. twin.py states the same steps in NumPy. */
#include "job.h"
#include "vector.h"

#include "orientation.h"

typedef struct { real towards[3], plus[6], cross[6]; } Sky;

INLINE integer draw(const Categorical *categorical, bits random) {
    integer outcome;
    UNROLLED for (int lane = 0; lane < WIDTH; lane++) outcome[lane] = categorical->lookup[random[lane] * categorical->size >> 32];
    return outcome;
}

INLINE real look_up(const float *values, integer index) {
    real found;
    UNROLLED for (int lane = 0; lane < WIDTH; lane++) found[lane] = values[index[lane]];
    return found;
}

/* The direction of a HEALPix point, and its polarisation tensors at psi = 0 as xx, yy, zz, xy, xz, yz. */
INLINE Sky locate(real ring, real offset, real longitude) {
    real width = clamp(smaller(ring, 4 - ring), 1e-12f, 1), drop = width * width * (1 / 3.f);
    real z = where(width < 1, where(ring < 2, 1 - drop, drop - 1), (2 - ring) * (2 / 3.f));
    real c = root(where(width < 1, drop * (2 - drop), 1 - z * z));
    cplx ra = phasor(0.125f * (longitude + offset / width));
    real wx = ra.im, wy = -ra.re, nx = -z * ra.re, ny = -z * ra.im;
    return (Sky){{c * ra.re, c * ra.im, z},
                 {wx * wx - nx * nx, wy * wy - ny * ny, -c * c, wx * wy - nx * ny, -nx * c, -ny * c},
                 {2 * wx * nx, 2 * wy * ny, all(0), wx * ny + wy * nx, wx * c, wy * c}};
}

INLINE real ahead(const Sky *sky, const float *position) {
    return sky->towards[0] * position[0] + sky->towards[1] * position[1] + sky->towards[2] * position[2];
}

/* Where in a detector's series the signal arrives. */
INLINE real arrival(const KernelJob *job, int detector, const Sky *sky, real time) {
    return clamp(time - ahead(sky, job->geometry + 9 * detector), 1, job->times - 2.5f);
}

/* The weighted sum of four neighbouring times, each of which holds `basis` complex values. */
INLINE void interpolate_few(const float *series, int basis, integer index, const real weight[4], cplx *value) {
    real tap[16];
    for (int k = 0; k < basis; k++) gather8(series + 8 * k, index, tap + 8 * k);
    for (int k = 0; k < basis; k++) {
        value[k] = (cplx){all(0), all(0)};
        UNROLLED for (int n = 0; n < 4; n++) {
            const real *sample = tap + 2 * (n * basis + k);
            value[k] = plus(value[k], scaled((cplx){sample[0], sample[1]}, weight[n]));
        }
    }
}

/* The same, but each lane's sums come first. That leaves a quarter as many values to move into the lanes. */
INLINE void interpolate_many(const float *series, int basis, integer index, const real weight[4], cplx *value) {
    enum { MOST = 4 * MAX_HARMONICS };
    float sums[WIDTH * MOST];
    integer start = {0};
    for (int lane = 0; lane < WIDTH; lane++) {
        const float *tap = series + index[lane];
        for (int k = 0; k < 2 * basis; k++)
            sums[MOST * lane + k] = weight[0][lane] * tap[k] + weight[1][lane] * tap[2 * basis + k] +
                                    weight[2][lane] * tap[4 * basis + k] + weight[3][lane] * tap[6 * basis + k];
    }
    UNROLLED for (int lane = 0; lane < WIDTH; lane++) start[lane] = MOST * lane;
    real parts[MOST];
    for (int k = 0; k < 2 * basis; k += 8) gather8(sums + k, start, parts + k);
    for (int k = 0; k < basis; k++) value[k] = (cplx){parts[2 * k], parts[2 * k + 1]};
}

/* One detector's F+ + i Fx, and its `basis` series at the arrival time. */
INLINE cplx receive(const KernelJob *job, int detector, int basis, const Sky *sky, real time, integer row, cplx *value) {
    const float *geometry = job->geometry + 9 * detector;
    real position = arrival(job, detector, sky, time);
    integer index = truncated(position);
    real x = position - to_real(index), weight[4];
    UNROLLED for (int n = 0; n < 4; n++)
        weight[n] = job->taps[n][0] + x * (job->taps[n][1] + x * (job->taps[n][2] + x * job->taps[n][3]));
    index = (row * job->times + index - 1) * (2 * basis);
    if (basis <= 2) interpolate_few(job->series, basis, index, weight, value);
    else interpolate_many(job->series, basis, index, weight, value);
    if (job->carrier) {
        cplx turn = phasor(job->carrier * position);
        for (int k = 0; k < basis; k++) value[k] = times(value[k], turn);
    }
    cplx antenna = {all(0), all(0)};
    UNROLLED for (int k = 0; k < 6; k++)
        antenna = plus(antenna, scaled((cplx){sky->plus[k], sky->cross[k]}, all(geometry[3 + k])));
    return antenna;
}

INLINE Circular sum_dominant(const KernelJob *job, const Sky *sky, real time, integer realisation) {
    Circular c = {.diagonal = all(TINY)};
    for (int detector = 0; detector < job->detectors; detector++) {
        integer row = realisation * job->detectors + detector;
        cplx value, f = receive(job, detector, 1, sky, time, row, &value);
        real norm = job->realisations > 1 ? look_up(job->norms, row * 8) : all(job->norms[8 * detector]);
        c.right = plus(c.right, times(f, value));
        c.left = plus(c.left, times(star(f), value));
        c.diagonal += norm * abs2(f);
        c.coupling = plus(c.coupling, scaled(times(f, f), norm));
    }
    return c;
}

INLINE void sum_harmonics(const KernelJob *job, int count, const Sky *sky, real time, integer realisation, Harmonics *h) {
    memset(h->overlap, 0, count * sizeof h->overlap[0]);
    memset(h->norm, 0, count * sizeof h->norm[0]);
    real sign = to_real(1 - 2 * (realisation & job->mirrored)); /* of hx */
    for (int detector = 0; detector < job->detectors; detector++) {
        integer row = (realisation >> job->mirrored) * job->detectors + detector;
        cplx value[2 * MAX_HARMONICS], f = receive(job, detector, 2 * count, sky, time, row, value);
        cplx square = times(f, f);
        for (int n = 0; n < count; n++) {
            value[2 * n + 1] = scaled(value[2 * n + 1], sign);
            h->overlap[n][0] = plus(h->overlap[n][0], mix(value[2 * n], f.re, value[2 * n + 1], f.im));
            h->overlap[n][1] = plus(h->overlap[n][1], mix(value[2 * n], f.im, value[2 * n + 1], -f.re));
            real g[8];
            gather8(job->norms, (row * count + n) * 8, g);
            cplx mean = {g[0], g[1]}, difference = {g[2], g[3]}, mixed = {g[4] * sign, g[5] * sign};
            h->norm[n][0] = plus(h->norm[n][0], scaled(mean, abs2(f)));
            h->norm[n][1] = plus(h->norm[n][1], mix(difference, square.re, mixed, square.im));
            h->norm[n][2] = plus(h->norm[n][2], mix(difference, square.im, mixed, -square.re));
        }
    }
}

/* ln of the distance integral less snr^2 / 2, and the mean of the distance and of its square. */
INLINE void integrate_distance(const KernelJob *job, const Try *chosen, real out[3]) {
    real snr = root(larger(chosen->snr2, -chosen->snr2)), low[8], high[8];
    snr = where(chosen->snr2 < 0, -snr, snr);
    real y = clamp((snr - job->table_snr[0]) * job->table_snr[1], 0, job->table_rows - 1.001f);
    real x = 0.5f * logarithm(chosen->norm + 1e-30f);
    x = clamp((x - job->table_amplitude[0]) * job->table_amplitude[1], 0, job->table_columns - 1.001f);
    integer row = truncated(y), column = truncated(x), index = (row * job->table_columns + column) * 4;
    y -= to_real(row), x -= to_real(column);
    gather8(job->table, index, low);
    gather8(job->table + 4 * job->table_columns, index, high);
    UNROLLED for (int k = 0; k < 3; k++) {
        real left = low[k] + y * (high[k] - low[k]), right = low[k + 4] + y * (high[k + 4] - low[k + 4]);
        out[k] = left + x * (right - left);
    }
    out[1] = exponential(out[1]);
    out[2] *= out[1] * out[1];
}

/* What one step proposes. It does not depend on the chains' state, so several are worked out side by side. */
typedef struct {
    real state[FIELDS], integral[3], threshold;
    integer cell, bin, realisation;
    Sky sky;
    bits random[4][2];
    Try tries[HARMONIC_TRIES], chosen;
} Move;

INLINE void start_move(const KernelJob *job, bits chain, uint32_t step, Move *move) {
    UNROLLED for (int k = 0; k < 4; k++) threefry(job->seed, step + (bits){0}, 4 * chain + k, move->random[k]);
    move->cell = draw(&job->sky, move->random[0][0]);
    move->bin = draw(&job->time, move->random[0][1]);
    move->realisation = job->realisations > 1 ? draw(&job->realisation, move->random[1][0]) : (integer){0};
    move->threshold = logarithm((to_real((integer)(move->random[1][1] >> 9)) + 0.5f) * (1 / 8388608.f));
}

INLINE void place_move(const KernelJob *job, Move *move) {
    real cell[8], *state = move->state;
    gather8(job->cells, move->cell * 8, cell);
    real x = upper(move->random[2][0]), y = lower(move->random[2][0]);
    state[RING] = cell[0] - cell[3] * (x + y);
    state[OFFSET] = cell[1] + cell[3] * (x - y);
    state[LONGITUDE] = cell[2];
    state[TIME] = job->first_time + job->time_bin * (to_real(move->bin) + upper(move->random[2][1]));
    state[REALISATION] = to_real(move->realisation);
    state[LOG_WEIGHT] = cell[4] + look_up(job->time.log_weight, move->bin);
    if (job->realisations == 1) return;
    state[TIME] += look_up(job->lags, move->realisation);
    state[LOG_WEIGHT] += look_up(job->realisation.log_weight, move->realisation);
}

INLINE void point_move(const KernelJob *job, Move *move) {
    real *state = move->state;
    move->sky = locate(state[RING], state[OFFSET], state[LONGITUDE]);
    state[TIME] += ahead(&move->sky, job->centre);
}

/* Thousands of realisations outgrow the cache, so ask for a move's series while an earlier one is worked on. */
INLINE void fetch_move(const KernelJob *job, int harmonics, const Move *move) {
    for (int detector = 0; detector < job->detectors; detector++) {
        integer row = (move->realisation >> job->mirrored) * job->detectors + detector;
        integer index = truncated(arrival(job, detector, &move->sky, move->state[TIME]));
        index = (row * job->times + index - 1) * (4 * harmonics);
        for (int lane = 0; lane < WIDTH; lane++) {
            for (int k = 0; k < harmonics; k++) __builtin_prefetch(job->series + index[lane] + 16 * k, 0, 2);
            for (int k = 0; k < harmonics; k += 2) __builtin_prefetch(job->norms + (row[lane] * harmonics + k) * 8, 0, 2);
        }
    }
}

INLINE void try_move(const KernelJob *job, int harmonics, Move *move) {
    const real *state = move->state;
    const Sky sky = move->sky;
    if (harmonics) {
        Harmonics h;
        sum_harmonics(job, harmonics, &sky, state[TIME], move->realisation, &h);
        try_harmonics(&h, harmonics, job->beta, job->loud, move->random[3], move->tries);
    } else {
        Circular c = sum_dominant(job, &sky, state[TIME], move->realisation);
        try_dominant(&c, job->beta, move->random[3], move->tries);
    }
}

INLINE void pick_try(const KernelJob *job, int count, Move *move) {
    move->state[LOG_WEIGHT] += pick(move->tries, count, job->beta, lower(move->random[2][1]), &move->chosen);
    UNROLLED for (int k = 0; k < 4; k++) move->state[ORIENTATION + k] = move->chosen.orientation[k];
}

INLINE void weigh_move(const KernelJob *job, Move *move) {
    real *state = move->state;
    integrate_distance(job, &move->chosen, move->integral);
    real log_weight = larger(state[LOG_WEIGHT] + job->beta * move->integral[0] - job->log_scale, all(-1e30f));
    integer allowed = (state[TIME] >= job->earliest) & (state[TIME] <= job->latest);
    state[LOG_WEIGHT] = where(allowed, log_weight, all(-1e30f));
}

/* Every proposal, accepted or not, adds its weight to the map and to the next proposal. */
INLINE void tally(const KernelJob *job, int harmonics, const Move *move, const Sums *out) {
    float weights[WIDTH], roots[WIDTH];
    store(weights, exponential(move->state[LOG_WEIGHT]));
    /* Draws of masses and spins differ by more than a float can hold, so theirs is the 8th power of one. */
    if (harmonics && job->realisations > 1) store(roots, exponential(0.125f * move->state[LOG_WEIGHT]));
    for (int lane = 0; lane < WIDTH; lane++) {
        double weight = weights[lane], *sums = out->totals + SUMS * move->cell[lane];
        sums[COUNT] += 1;
        sums[WEIGHT] += weight;
        sums[WEIGHT_SQUARED] += weight * weight;
        sums[DISTANCE] += weight * move->integral[1][lane];
        sums[DISTANCE_SQUARED] += weight * move->integral[2][lane];
        out->totals[out->first_bin + move->bin[lane]] += weight;
        if (job->realisations == 1) continue;
        if (harmonics) weight = roots[lane], weight *= weight, weight *= weight, weight *= weight;
        out->totals[out->first_realisation + move->realisation[lane]] += weight;
    }
}

enum { BATCH = 8 };

INLINE void run(const KernelJob *job, int harmonics, int ensemble, const Sums *out) {
    size_t field = (size_t)(job->steps / job->stride) * CHAINS; /* of the kept states */
    for (int first = ensemble * CHAINS / ENSEMBLES; first < (ensemble + 1) * CHAINS / ENSEMBLES; first += WIDTH) {
        bits chain, accepted = {0};
        real state[FIELDS], peak = load(out->peak + first);
        for (int lane = 0; lane < WIDTH; lane++) chain[lane] = first + lane;
        for (int k = 0; k < FIELDS; k++) state[k] = load(out->state + k * CHAINS + first);
        float *kept = out->kept + first;
        for (uint32_t step = 0, due = job->stride; step < job->steps; step += BATCH) {
            Move moves[BATCH];
            int count = job->steps - step < BATCH ? job->steps - step : BATCH;
            for (int n = 0; n < count; n++) start_move(job, chain, job->first_step + step + n, moves + n);
            for (int n = 0; n < count; n++) place_move(job, moves + n);
            for (int n = 0; n < count; n++) point_move(job, moves + n);
            if (harmonics) fetch_move(job, harmonics, moves);
            for (int n = 0; n < count; n++) {
                if (harmonics && n + 1 < count) fetch_move(job, harmonics, moves + n + 1);
                try_move(job, harmonics, moves + n);
            }
            for (int n = 0; n < count; n++) pick_try(job, harmonics ? HARMONIC_TRIES : DOMINANT_TRIES, moves + n);
            for (int n = 0; n < count; n++) weigh_move(job, moves + n);
            for (int n = 0; n < count; n++) {
                const real *proposed = moves[n].state;
                integer accept = proposed[LOG_WEIGHT] - state[LOG_WEIGHT] > moves[n].threshold;
                UNROLLED for (int k = 0; k < FIELDS; k++) state[k] = where(accept, proposed[k], state[k]);
                accepted -= (bits)accept;
                peak = larger(proposed[LOG_WEIGHT], peak);
                tally(job, harmonics, moves + n, out);
                if (--due) continue;
                for (int k = 0; k < FIELDS; k++) store(kept + k * field, state[k]);
                kept += CHAINS;
                due = job->stride;
            }
        }
        for (int k = 0; k < FIELDS; k++) store(out->state + k * CHAINS + first, state[k]);
        store(out->accepted + first, load(out->accepted + first) + to_real((integer)accepted));
        store(out->peak + first, peak);
    }
}

/* The usual numbers of harmonics get copies of the loop with that number fixed. */
TARGET void ENTRY(const KernelJob *job, int ensemble, const Sums *out) {
    if (job->harmonics == 0) run(job, 0, ensemble, out);
    else if (job->harmonics == 1) run(job, 1, ensemble, out);
    else if (job->harmonics == 4) run(job, 4, ensemble, out);
    else run(job, job->harmonics, ensemble, out);
}
