/* The fast path of the FCIDUMP reader: lines that are just "value i j k l".
   It stops at the first line of any other form, which records.py then reads in full. */
#include <float.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static int is_digit(char c) { return c >= '0' && c <= '9'; }
static int is_blank(char c) { return c == ' ' || c == '\t'; }

/* digits * 10^exponent, correctly rounded. */
static double scaled(uint64_t digits, int exponent) {
#if LDBL_MANT_DIG >= 64
    static const long double powers[] = {
        1e0L,  1e1L,  1e2L,  1e3L,  1e4L,  1e5L,  1e6L,  1e7L,  1e8L,  1e9L,
        1e10L, 1e11L, 1e12L, 1e13L, 1e14L, 1e15L, 1e16L, 1e17L, 1e18L, 1e19L,
        1e20L, 1e21L, 1e22L, 1e23L, 1e24L, 1e25L, 1e26L, 1e27L};
    if (exponent <= 0 && exponent >= -54) {
        long double value = digits;
        if (exponent < -27) value /= powers[27];
        value /= powers[exponent < -27 ? -exponent - 27 : -exponent];
        /* Safe unless the value lies so near a tie that its own error could tip it. */
        double low = (double)(value * (1 - 4e-19L)), high = (double)(value * (1 + 4e-19L));
        if (low == high) return low;
    }
#endif
    char text[48]; /* no decimal point, so no locale can change its meaning */
    snprintf(text, sizeof text, "%llue%d", (unsigned long long)digits, exponent);
    return strtod(text, NULL);
}

static const char *read_value(const char *p, double *value) {
    int negative = *p == '-', exponent = 0, seen = 0, point = 0;
    uint64_t digits = 0;
    if (*p == '-' || *p == '+') p++;
    for (; is_digit(*p) || (*p == '.' && !point); p++) {
        if (*p == '.') {
            point = 1;
        } else if (++seen > 60) {
            return NULL;
        } else if (digits < UINT64_C(1000000000000000000)) {
            digits = 10 * digits + (uint64_t)(*p - '0');
            exponent -= point;
        } else { /* beyond 19 digits nothing is left to add to a double */
            exponent += !point;
        }
    }
    if (!seen) return NULL;
    if ((*p | 32) == 'e' || (*p | 32) == 'd') {
        int sign = *++p == '-' ? -1 : 1, power = 0;
        if (*p == '-' || *p == '+') p++;
        if (!is_digit(*p)) return NULL;
        for (; is_digit(*p); p++)
            if ((power = 10 * power + *p - '0') > 200) return NULL;
        exponent += sign * power;
    }
    *value = negative ? -scaled(digits, exponent) : scaled(digits, exponent);
    return p;
}

static const char *read_index(const char *p, int16_t *index) {
    int found = 0;
    if (!is_blank(*p)) return NULL;
    while (is_blank(*p)) p++;
    if (!is_digit(*p)) return NULL;
    for (; is_digit(*p); p++)
        if ((found = 10 * found + *p - '0') > 9999) return NULL;
    *index = (int16_t)found;
    return p;
}

/* Reads at most `room` lines from text + *offset, moves *offset past them, and returns their
   number. `text` ends with a zero byte. `indices` holds four rows of length `stride`. */
int64_t gradbea_scan(const char *text, int64_t *offset, int64_t room, double *values,
                     int16_t *indices, int64_t stride) {
    int64_t count = 0;
    for (; count < room; count++) {
        const char *start = text + *offset, *p = start;
        while (is_blank(*p)) p++;
        p = read_value(p, values + count);
        for (int i = 0; i < 4 && p; i++) p = read_index(p, indices + i * stride + count);
        if (!p) break;
        while (is_blank(*p)) p++;
        if (*p != '\n' || p - start > 1000) break;
        *offset = p + 1 - text;
    }
    return count;
}
