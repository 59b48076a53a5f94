/* The benchmarks' static Linux program, which runs unchanged on vs2mp and on Linux.
 *
 *   pthreads WORK                 prints a running count, until it is cancelled
 *   pthreads WORK BATCHES PREFIX  ends after so many counts, and begins each line with the prefix
 *   pthreads WORK marked          prints one count, and then calls bench_mark for each unit of work
 *   pthreads stream               writes zeros, until it is cancelled
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum { PAGE = 4096, PAGES = 128 };

/* The profile counts the calls of this, in the emulator's trace. */
__attribute__((noinline)) void bench_mark(void) { __asm__ volatile(""); }

static void require(int is_so, const char *what) {
    if (!is_so) {
        printf("cannot %s\n", what);
        exit(1);
    }
}

static void *do_nothing(void *argument) { return argument; }

static void create_and_join(void) {
    pthread_t thread;
    require(pthread_create(&thread, NULL, do_nothing, NULL) == 0, "create a thread");
    require(pthread_join(thread, NULL) == 0, "join a thread");
}

static void bind_to(int cpu) {
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(cpu, &cpus);
    require(sched_setaffinity(0, sizeof cpus, &cpus) == 0, "bind a thread to its CPU");
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int whose_turn;

/* Waits for the turn of `side`, and hands it to the other. */
static void take_turn(int side) {
    pthread_mutex_lock(&mutex);
    while (whose_turn != side)
        pthread_cond_wait(&changed, &mutex);
    whose_turn = 1 - side;
    pthread_mutex_unlock(&mutex);
    pthread_cond_signal(&changed);
}

static void *answer(void *argument) {
    bind_to(1);
    for (;;)
        take_turn(1);
    return argument;
}

static void *wait_for_ever(void *argument) {
    pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t *never = calloc(1, sizeof *never);
    pthread_mutex_lock(&own);
    for (;;)
        pthread_cond_wait(never, &own);
    return argument;
}

/* Starts the thread that answers, and so many others that each wait for something else. */
static void start_threads(int bystanders) {
    pthread_t thread;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 16 * PAGE);
    while (bystanders-- > 0)
        require(pthread_create(&thread, &small, wait_for_ever, NULL) == 0, "create a thread");
    require(pthread_create(&thread, NULL, answer, NULL) == 0, "create a thread");
    bind_to(0);
}

static void round_trip(void) { take_turn(0); }

/* Each page's share of mapping and unmapping counts too. */
static void touch_a_new_page(void) {
    static volatile char *pages;
    static int touched;
    if (touched == 0) {
        pages = mmap(NULL, PAGES * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        require(pages != MAP_FAILED, "map storage");
    }
    pages[touched++ * PAGE] = 1;
    if (touched == PAGES) {
        require(munmap((void *)pages, PAGES * PAGE) == 0, "unmap storage");
        touched = 0;
    }
}

static void use_a_file(void) {
    static char bytes[PAGE];
    int file = open("/tmp/bench", O_WRONLY | O_CREAT | O_EXCL, 0600);
    require(write(file, bytes, PAGE) == PAGE && close(file) == 0, "write a file");
    file = open("/tmp/bench", O_RDONLY);
    require(read(file, bytes, PAGE) == PAGE && close(file) == 0, "read a file");
    require(unlink("/tmp/bench") == 0, "remove a file");
}

int main(int count, char **arguments) {
    const char *name = count > 1 ? arguments[1] : "";
    void (*work)(void);
    long size;
    if (!strcmp(name, "threads")) {
        work = create_and_join;
        size = 300;
    } else if (!strcmp(name, "stream")) {
        static char zeros[16 * PAGE];
        for (;;)
            require(write(1, zeros, sizeof zeros) == sizeof zeros, "write");
    } else if (!strcmp(name, "condvar") || !strcmp(name, "condvar_500")) {
        start_threads(strcmp(name, "condvar") ? 498 : 0);
        work = round_trip;
        size = 600;
    } else if (!strcmp(name, "files")) {
        mkdir("/tmp", 0777); /* Linux is booted without one. */
        work = use_a_file;
        size = 200;
    } else {
        require(!strcmp(name, "fault"), "do that; the works are threads, condvar, condvar_500, files, fault and stream");
        work = touch_a_new_page;
        size = 40 * PAGES;
    }

    long batches = count > 3 ? atol(arguments[2]) : LONG_MAX;
    for (long batch = 0;; batch++) {
        printf("%s%ld\n", count > 3 ? arguments[3] : "", batch * size);
        fflush(stdout);
        while (count == 3) {
            bench_mark();
            work();
        }
        if (batch == batches)
            return 0;
        for (long n = 0; n < size; n++)
            work();
    }
}
