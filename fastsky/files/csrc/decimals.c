/* Reads rows of plain decimal numbers, to the same bits as NumPy's loadtxt in a fraction of its time. */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

enum { MOST_DIGITS = 19, MOST_POWER = 99 }; /* those digits fit in 64 bits. Other numbers go to strtod */

static int is_digit(char c) { return c >= '0' && c <= '9'; }
static int is_blank(char c) { return c == ' ' || c == '\t'; }

/* Appends a run of digits to a number, and returns how many there were. */
static ptrdiff_t take_digits(const char **at, uint64_t *number) {
    const char *start = *at;
    for (; is_digit(**at); ++*at) *number = 10 * *number + (**at - '0');
    return *at - start;
}

/* Whether there is a minus sign. Either sign is passed over. */
static int take_sign(const char **at) { return (**at == '-' || **at == '+') && *(*at)++ == '-'; }

/* Returns where the number ends, or NULL if none starts here. */
static const char *take_number(const char *start, const long double *powers, double *value) {
    const char *at = start;
    uint64_t digits = 0, exponent = 0;
    int negative = take_sign(&at), small = 0;
    ptrdiff_t whole = take_digits(&at, &digits), decimals = 0, exponent_digits = 0;
    if (*at == '.') at++, decimals = take_digits(&at, &digits);
    if (!(whole + decimals)) return NULL;
    if (*at == 'e' || *at == 'E') {
        at++, small = take_sign(&at);
        if (!(exponent_digits = take_digits(&at, &exponent))) return NULL;
    }
    if (whole + decimals <= MOST_DIGITS && exponent_digits <= 3) {
        int power = (small ? -(int)exponent : (int)exponent) - (int)decimals;
        if (abs(power) <= MOST_POWER) {
            /* The product is good to two of its last bits, which seldom leaves the nearest double in doubt. */
            long double product = digits * powers[MOST_POWER + power], doubt = 4 * LDBL_EPSILON * product;
            double low = product - doubt, high = product + doubt;
            *value = negative ? -low : low;
            if (low == high) return at;
        }
    }
    char *end;
    *value = strtod(start, &end);
    return end == at ? at : NULL; /* the locale may have another decimal point */
}

/* `text` ends in a line break, and `values` has room for one in each two of its bytes. Returns their count, or 0
   if the text is anything but rows of equally many numbers between blanks. */
ptrdiff_t fastsky_decimals(const char *text, ptrdiff_t size, double *values, ptrdiff_t *columns) {
    long double powers[2 * MOST_POWER + 1];
    for (int k = -MOST_POWER; k <= MOST_POWER; k++) powers[MOST_POWER + k] = powl(10, k);
    ptrdiff_t count = 0, row_start = 0;
    for (const char *at = text; at < text + size;) {
        if (is_blank(*at)) {
            at++;
        } else if (*at == '\n') {
            if (!row_start) *columns = count;
            if (count > row_start && count - row_start != *columns) return 0;
            at++, row_start = count;
        } else if (!(at = take_number(at, powers, values + count++)) || !(is_blank(*at) || *at == '\n')) {
            return 0;
        }
    }
    return count;
}
