/* chain MEGABYTES: for each line of its input, a round of racing threads and one line of output.
   The lines are those of kernel/user/examples/chain/books.rs, with the line of input after each.
   It has no recovery code, and aborts at the first check that fails. */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fenv.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { RACERS = 3, ENTRIES = 40, PAGE = 4096, WORDS = PAGE / 8 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static uint64_t order, *accounts;
static size_t pages;
static __thread long own_entries;

static uint64_t mix(uint64_t hash, uint64_t token)
{
    return ((hash << 5 | hash >> 59) ^ token) * 0x9E3779B97F4A7C15;
}

static uint64_t nanoseconds(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
}

/* It has a rounding mode, a sum in a floating-point register and a count that are its own. */
static void *race(void *racer)
{
    int mode = (long)racer % 2 ? FE_UPWARD : FE_TOWARDZERO;
    fesetround(mode);
    double sum = 0;
    for (int entry = 0; entry < ENTRIES; entry++) {
        for (int turn = 0; turn < 2000; turn++)
            sum += 0.5;
        pthread_mutex_lock(&lock);
        order = mix(order, (long)racer);
        accounts[(order >> 32) % pages * WORDS]++;
        pthread_mutex_unlock(&lock);
        own_entries++;
    }
    assert(sum == 1000.0 * ENTRIES && own_entries == ENTRIES && fegetround() == mode);
    return racer;
}

/* Nothing may end its waits but their time limits. It lives as long as the program. */
static void *wait_again_and_again(void *unused)
{
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&own);
    for (;;) {
        uint64_t end = nanoseconds(CLOCK_MONOTONIC) + 150000000;
        struct timespec limit = {end / 1000000000, end % 1000000000};
        assert(pthread_cond_clockwait(&never, &own, CLOCK_MONOTONIC, &limit) == ETIMEDOUT);
        assert(nanoseconds(CLOCK_MONOTONIC) >= end);
    }
    return unused;
}

/* Every page is stored into, and must show that the last round did so just once. */
static void check_and_mark(long round)
{
    uint64_t total = 0;
    for (size_t page = 0; page < pages; page++) {
        total += accounts[page * WORDS];
        assert(accounts[page * WORDS + WORDS - 1]++ == round - 1);
    }
    assert(total == round * RACERS * ENTRIES);
}

/* The accounts grow by a page and shrink again, which moves them as often as not. */
static void move_accounts(void)
{
    void *in_the_way = mmap(0, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    accounts = mremap(accounts, pages * PAGE, (pages + 2) * PAGE, MREMAP_MAYMOVE);
    assert(accounts != MAP_FAILED && munmap(in_the_way, PAGE) == 0);
    assert(munmap(accounts + pages * WORDS, 2 * PAGE) == 0);
}

int main(int count, char **arguments)
{
    pages = atof(arguments[1]) * 256;
    accounts = mmap(0, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(accounts != MAP_FAILED);
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 32 << 10);
    pthread_t threads[RACERS], waiter;
    assert(pthread_create(&waiter, &small, wait_again_and_again, 0) == 0);

    uint64_t hash = 0, clock = 0, used = 0;
    char line[4096];
    for (long round = 1; fgets(line, sizeof line, stdin); round++) {
        for (long n = 0; n < RACERS; n++)
            assert(pthread_create(threads + n, &small, race, (void *)n) == 0);
        usleep(1000);
        for (long n = 0; n < RACERS; n++) {
            void *racer;
            assert(pthread_join(threads[n], &racer) == 0 && racer == (void *)n);
        }
        check_and_mark(round);
        if (round % 4 == 0)
            move_accounts();
        assert(nanoseconds(CLOCK_MONOTONIC) > clock && nanoseconds(CLOCK_PROCESS_CPUTIME_ID) >= used);
        clock = nanoseconds(CLOCK_MONOTONIC);
        used = nanoseconds(CLOCK_PROCESS_CPUTIME_ID);

        uint64_t token = order + clock;
        hash = mix(hash, token);
        printf("%ld %016lx %016lx %s", round, hash, token, line);
        fflush(stdout);
    }
    return 0;
}
