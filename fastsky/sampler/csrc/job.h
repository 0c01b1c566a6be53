/* What Python hands to the kernel. compiled.py mirrors it; problem.py and proposal.py explain the arrays. */
#include <stddef.h>
#include <stdint.h>

enum { MAX_HARMONICS = 6, CHAINS = 256, ENSEMBLES = 16 }; /* an ensemble is the chains that a thread takes at once */
enum { LOG_WEIGHT, RING, OFFSET, LONGITUDE, TIME, REALISATION, ORIENTATION, FIELDS = ORIENTATION + 4 };
enum { COUNT, WEIGHT, WEIGHT_SQUARED, DISTANCE, DISTANCE_SQUARED, SUMS };

typedef struct {
    const uint16_t *lookup; /* each outcome appears in proportion to its probability */
    const float *log_weight; /* by outcome: ln(prior / probability) */
    uint64_t size;           /* of the lookup table */
} Categorical;

typedef struct {
    /* The posterior */
    const float *geometry; /* (detector, 9) */
    const float *series;   /* (realisation >> mirrored, detector, time, basis, 2) */
    const float *norms;    /* (realisation >> mirrored, detector, lag, 8) */
    const float *table;    /* (snr, amplitude, 4) */
    int32_t detectors, realisations, mirrored, times, harmonics, table_rows, table_columns;
    float taps[4][4];      /* the series' interpolation, with their scale: (tap, power) */
    float carrier;         /* turns in each step that were taken out of the series */
    float earliest, latest, table_snr[2], table_amplitude[2]; /* an axis is (origin, nodes per unit) */
    /* The proposal */
    const float *cells; /* (cell, 8) */
    const float *lags;  /* (realisation,) */
    Categorical sky, time, realisation;
    float centre[3], first_time, time_bin, beta, log_scale; /* beta is the inverse temperature */
    int32_t loud;                                           /* whether to aim at the peak of all the harmonics */
    /* This run */
    uint64_t seed;
    uint32_t first_step, steps, stride;
} KernelJob;

typedef struct {
    float *state;           /* (FIELDS, CHAINS) */
    float *kept;            /* (FIELDS, steps / stride, CHAINS) */
    float *accepted, *peak; /* the number of moves, and the largest log weight: (CHAINS,) */
    double *totals;         /* the sky's (cell, SUMS), then each time bin's weight, then each realisation's */
    size_t first_bin, first_realisation, size; /* within totals */
} Sums;

/* Advances one ensemble's chains, and adds their proposals to the totals. */
typedef void Kernel(const KernelJob *job, int ensemble, const Sums *sums);
