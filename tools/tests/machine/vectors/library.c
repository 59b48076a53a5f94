/* An ordinary program with loops that a compiler for z13 turns into vector instructions, and with
 * calls of the string functions, for which glibc has vector versions. With an argument,
 * it divides by zero, with the trap for that on. */
#define _GNU_SOURCE
#include <fenv.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { THREADS = 3, LENGTH = 300 };

__attribute__((noipa)) static void add(double *restrict to, const double *restrict from)
{
    for (int n = 0; n < LENGTH; n++)
        to[n] += from[n];
}

/* Counts the wrong answers for a text of `length` letters, whose last is the only capital. */
__attribute__((noipa)) static int try_strings(char letter, size_t length)
{
    char text[LENGTH + 1], copy[LENGTH + 1];
    char *last = text + length - 1;
    memset(text, letter, length);
    strcpy(last, "Z");
    int wrong = strlen(text) != length;
    wrong += strchr(text, 'Z') != last;
    wrong += strrchr(text, 'Z') != last;
    wrong += memchr(text, 'Z', length) != last;
    wrong += strcspn(text, "YZ") != length - 1;
    wrong += length > 1 && strstr(text, last - 1) != last - 1;
    wrong += strcmp(strcpy(copy, text), text) != 0;
    memmove(copy + 1, copy, length);
    wrong += memcmp(copy + 1, text, length) != 0;
    return wrong;
}

static void *work(void *number)
{
    double sums[LENGTH] = {0}, steps[LENGTH];
    long wrong = 0;
    for (int n = 0; n < LENGTH; n++)
        steps[n] = n + (long)number;
    for (size_t length = 1; length <= LENGTH; length++) {
        add(sums, steps);
        wrong += try_strings('a' + (long)number, length);
    }
    for (int n = 0; n < LENGTH; n++)
        wrong += sums[n] != LENGTH * steps[n];
    return (void *)wrong;
}

__attribute__((noipa)) static void divide(double *restrict to, const double *restrict by)
{
    for (int n = 0; n < LENGTH; n++)
        to[n] /= by[n];
}

/* Only the second half of a vector traps. */
static void trap(void)
{
    double numbers[LENGTH], divisors[LENGTH];
    for (int n = 0; n < LENGTH; n++) {
        numbers[n] = 1;
        divisors[n] = n != 1;
    }
    feenableexcept(FE_DIVBYZERO);
    divide(numbers, divisors);
}

int main(int argc, char **argv)
{
    pthread_t threads[THREADS];
    long total = 0;
    if (argc > 1)
        trap();
    for (long n = 0; n < THREADS; n++)
        if (pthread_create(&threads[n], NULL, work, (void *)n) != 0)
            abort();
    for (int n = 0; n < THREADS; n++) {
        void *wrong;
        pthread_join(threads[n], &wrong);
        total += (long)wrong;
    }
    printf("%ld answers are wrong\n", total);
    return total != 0;
}
