/* Programs to be looked into. The first argument names one. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static pthread_t threads[2];
static pthread_barrier_t both;

static void start(void *(*one)(void *), void *(*other)(void *))
{
    pthread_barrier_init(&both, 0, 2);
    pthread_create(&threads[0], 0, one, "first");
    pthread_create(&threads[1], 0, other, "second");
    pthread_join(threads[0], 0);
    pthread_join(threads[1], 0);
}

long total, extra;

double half(double x) { return x / 2; }

long square(long n)
{
    long result = n * n;
    return result;
}

/* Each thread adds to the total, with no lock. */
static void *add(void *name)
{
    pthread_setname_np(pthread_self(), name);
    pthread_barrier_wait(&both);
    long seen = total;
    total = seen + square(3);
    return 0;
}

/* Each calls `square` 20 times, and does enough in between for CPUs to fail there. */
static void *count(void *unused)
{
    for (long n = 1; n <= 20; n++) {
        __sync_fetch_and_add(&total, square(n));
        for (volatile int turn = 0; turn < 100000; turn++) continue;
    }
    return 0;
}

pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;

static void take(pthread_mutex_t *one, pthread_mutex_t *other)
{
    pthread_mutex_lock(one);
    pthread_barrier_wait(&both);
    pthread_mutex_lock(other);
}

static void *left_first(void *unused) { return take(&left, &right), unused; }
static void *right_first(void *unused) { return take(&right, &left), unused; }

/* MVST has its addresses in registers, where other instructions have a displacement. */
static void label(char *place)
{
    const char *text = "hello";
    __asm__ volatile("lghi %%r0,0; mvst %0,%1" : "+a"(place), "+a"(text) : : "r0", "cc", "memory");
}

static void *crash(void *name)
{
    pthread_setname_np(pthread_self(), "a\033[2Jb");
    label((char *)8);
    return 0;
}

static void *idle(void *unused) { return unused; }

static volatile int is_stopped;

static void *spin(void *name)
{
    if (pthread_barrier_wait(&both)) puts("spinning");
    while (!is_stopped) continue;
    return 0;
}

long large[6 << 17];

void filled(void) {}
void done(void) {}

static void *exit_when_told(void *unused)
{
    while (!is_stopped) continue;
    _exit(0);
}

int main(int argc, char **argv)
{
    const char *name = argv[1];
    char line[80];
    if (!strcmp(name, "add")) start(add, add);
    if (!strcmp(name, "count")) start(count, count);
    if (!strcmp(name, "deadlock")) puts("locking"), start(left_first, right_first);
    if (!strcmp(name, "crash")) start(crash, idle);
    if (!strcmp(name, "spin")) start(spin, spin);
    if (!strcmp(name, "abort")) abort();
    if (!strcmp(name, "nowhere")) ((void (*)(void))16)();
    if (!strcmp(name, "large")) {
        for (long n = 0; n < 6 << 17; n += 512) large[n] = n;
        filled();
        total = square(large[512]);
    }
    if (!strcmp(name, "copy")) {
        FILE *file = fopen("copy", "w");
        fputs(fgets(line, sizeof line, stdin), file), fclose(file);
    }
    if (!strcmp(name, "late")) {
        pthread_create(threads, 0, exit_when_told, 0);
        label((char *)8);
    }
    if (!strcmp(name, "untouched")) {
        filled();
        for (volatile int turn = 0; turn < 3000000; turn++) continue;
        total = large[9999];
    }
    done();
    printf("the total is %ld, and half of 3 is %g\n", total + extra, half(3));
    return 3;
}
