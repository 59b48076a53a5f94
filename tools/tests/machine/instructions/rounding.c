/* Results at the ends of a format's range, in each rounding mode. It returns 0 if all are right,
   and otherwise prints those that are not. With the argument "overflow" or "underflow", it traps one. */
#define _GNU_SOURCE
#include <fenv.h>
#include <float.h>
#include <math.h>
#include <stdio.h>

static int failures, mode;
#define CHECK(condition) ((condition) || (printf("mode %d, line %d: %s\n", mode, __LINE__, #condition), failures++))
#define APART __attribute__((noipa))

/* Each operation comes for single numbers, and as a loop that a compiler can make vectors of. */
enum { LANES = 4 };
#define OPERATION(name, type, result)                                                             \
    static APART float name(type a, float b) { return result; }                                   \
    static APART void name##_lanes(float *restrict out, type *restrict as, float *restrict bs)    \
    {                                                                                             \
        for (int n = 0; n < LANES; n++) {                                                         \
            type a = as[n];                                                                       \
            float b = bs[n];                                                                      \
            out[n] = result;                                                                      \
        }                                                                                         \
    }
OPERATION(add, float, a + b)
OPERATION(subtract, float, a - b)
OPERATION(multiply, float, a * b)
OPERATION(divide, float, a / b)
OPERATION(fuse, float, __builtin_fmaf(a, b, b))
OPERATION(narrow, double, (float)a)

/* The first two lanes overflow, one in each direction. The third is truly infinite, and the last is 0. */
#define TRY(name, type, large, other, opposite)                                                   \
    do {                                                                                          \
        type as[LANES] = {large, -large, INFINITY, 0};                                            \
        float bs[LANES] = {other, opposite, other, other == opposite && other < 1}, out[LANES];   \
        float right[LANES] = {highest, lowest, INFINITY, 0};                                      \
        name##_lanes(out, as, bs);                                                                \
        for (int n = 0; n < LANES; n++) {                                                         \
            feclearexcept(FE_ALL_EXCEPT);                                                         \
            CHECK(name(as[n], bs[n]) == right[n] && out[n] == right[n]);                          \
            CHECK(fetestexcept(FE_ALL_EXCEPT) == (n < 2 ? FE_OVERFLOW | FE_INEXACT : 0));         \
        }                                                                                         \
    } while (0)

static APART long nearest(double number) { return lrint(number); }

int main(int count, char **arguments)
{
#ifdef __GLIBC__
    if (count > 1 && *arguments[1] == 'o') feenableexcept(FE_OVERFLOW), multiply(FLT_MAX, 2);
    /* This result is exact, and so would raise no flag. */
    if (count > 1 && *arguments[1] == 'u') return feenableexcept(FE_UNDERFLOW), multiply(FLT_MIN, 0.5f), 0;
#endif
    for (mode = 0; mode < 4; mode++) {
        fesetround(mode);
        float highest = mode == FE_TONEAREST || mode == FE_UPWARD ? INFINITY : FLT_MAX;
        float lowest = mode == FE_TONEAREST || mode == FE_DOWNWARD ? -INFINITY : -FLT_MAX;
        TRY(add, float, FLT_MAX, FLT_MAX, -FLT_MAX);
        TRY(subtract, float, FLT_MAX, -FLT_MAX, FLT_MAX);
        TRY(multiply, float, FLT_MAX, 4, 4);
        TRY(divide, float, FLT_MAX, 0.25f, 0.25f);
        TRY(fuse, float, FLT_MAX, 4, 4);
        TRY(narrow, double, DBL_MAX, 4, 4);

        float out[LANES], dividends[LANES] = {FLT_MAX, 1, -1, 1}, divisors[LANES] = {0.25f, 0, 0, 2};
        divide_lanes(out, dividends, divisors);
        CHECK(out[0] == highest && out[1] == INFINITY && out[2] == -INFINITY && out[3] == 0.5f);

        feclearexcept(FE_ALL_EXCEPT);
        CHECK(nearest(DBL_TRUE_MIN) == (mode == FE_UPWARD) && fetestexcept(FE_INEXACT));
        CHECK(nearest(-DBL_TRUE_MIN) == -(mode == FE_DOWNWARD));
    }
    return failures != 0;
}
