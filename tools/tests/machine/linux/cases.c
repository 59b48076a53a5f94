/* An ordinary Linux program. Its first argument names the case to run. */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <fenv.h>
#include <linux/futex.h>
#include <math.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { THREADS = 6, ROUNDS = 300 };

static int constructed;
static __thread long own = 7;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t barrier;
static long turn, guarded;
static atomic_long counted;
static long number;

__attribute__((constructor)) static void construct(void) { constructed = 1; }

static long microseconds(clockid_t clock)
{
    struct timespec now;
    assert(clock_gettime(clock, &now) == 0);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void *take_turns(void *argument)
{
    long me = (long)argument;
    own += me;
    assert(fegetround() == FE_UPWARD);
    for (int round = 0; round < number; round++) {
        pthread_mutex_lock(&mutex);
        while (turn % THREADS != me)
            pthread_cond_wait(&changed, &mutex);
        turn++;
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&mutex);
        for (int n = 0; n < 10; n++) {
            char *block = malloc(1 + round * 997 % 200000);
            *block = 1;
            pthread_mutex_lock(&mutex);
            guarded += *block;
            pthread_mutex_unlock(&mutex);
            free(block);
            counted++;
        }
        pthread_barrier_wait(&barrier);
    }
    return (void *)own;
}

static void threads(void)
{
    pthread_t ids[THREADS];
    long sum = 0;
    fesetround(FE_UPWARD);
    pthread_barrier_init(&barrier, NULL, THREADS);
    printf("starting, constructed %d\n", constructed++);
    for (long n = 0; n < THREADS; n++)
        assert(pthread_create(&ids[n], NULL, take_turns, (void *)n) == 0);
    for (int n = 0; n < THREADS; n++) {
        void *result;
        assert(pthread_join(ids[n], &result) == 0);
        sum += (long)result;
    }
    printf("turns %ld, guarded %ld, counted %ld, own %ld and %ld\n", turn, guarded, counted, own, sum);
}

static void times(void)
{
    sem_t never;
    struct timespec until;
    long before = microseconds(CLOCK_MONOTONIC);
    usleep(20000);
    assert(microseconds(CLOCK_MONOTONIC) - before >= 20000);
    sem_init(&never, 0, 0);
    long end = microseconds(CLOCK_REALTIME) + 30000;
    until = (struct timespec){end / 1000000, end % 1000000 * 1000};
    assert(sem_timedwait(&never, &until) == -1 && errno == ETIMEDOUT);
    assert(microseconds(CLOCK_REALTIME) >= end);
    while (clock() < CLOCKS_PER_SEC / 50) {}
    printf("day %ld\n", time(NULL) / 86400);
}

static void forward(void)
{
    for (int round = 0; round < 200; round++) {
        clockid_t clock = round < 100 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
        long before = microseconds(clock);
        usleep(1000);
        long latest = microseconds(clock);
        assert(latest - before >= 1000);
        while (latest < before + 3000) {
            long now = microseconds(clock);
            assert(now >= latest);
            latest = now;
        }
    }
}

static void storage(void)
{
    char a[16], b[16];
    /* More than brk gives, in pieces that are too small for a mapping each. */
    for (int n = 0; n < 400; n++)
        assert(((char *)calloc(1, 100000))[99999] == 0);
    assert(malloc(1L << 40) == NULL && errno == ENOMEM);
    char *map = mmap(NULL, 10000, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    map[9999] = 1;
    assert(munmap(map, 10000) == 0 && munmap(map + 1, 10000) == -1);
    assert(getrandom(a, 16, 0) == 16 && getrandom(b, 16, 0) == 16 && memcmp(a, b, 16));
    puts("fine");
}

/* Whether a call would do what it is told, and so write out the program or take it away. */
static int is_self_harm(long call, long first, long rest)
{
    if (call == SYS_munmap)
        return first <= 0x1000000 && rest > 0 && first + rest > 0x1000000;
    if (call == SYS_brk)
        return first >= 0x1000000 && first < 0x1FEFF000;
    return rest == 0x1000000 && call <= SYS_writev;
}

/* Each call gets every bad pointer in every place. None may harm the kernel. */
static void pointers(void)
{
    long bad[] = {0, 1, 0x10000, 0x1000000, 0x1FEFF000, 0x1FF01000, 0x1FFFFFFF, 1L << 31, 1L << 42, -4, -1};
    long calls[] = {SYS_write, SYS_writev, SYS_futex, SYS_brk, SYS_mmap, SYS_munmap, SYS_newfstatat,
        SYS_clock_gettime, SYS_clock_getres, SYS_gettimeofday, SYS_getcpu, SYS_prlimit64, SYS_getrandom,
        SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_sched_getaffinity, SYS_sched_setaffinity, SYS_mprotect,
        SYS_mremap, SYS_madvise, SYS_fstat, SYS_sysinfo, SYS_uname, SYS_times, SYS_getrusage, SYS_sigaltstack,
        SYS_rt_sigpending, SYS_prctl, SYS_get_robust_list, SYS_openat, SYS_ioctl, SYS_fcntl, SYS_dup3};
    assert(write(1, (void *)8, 5) == -1 && errno == EFAULT);
    assert(syscall(SYS_clock_gettime, 0, 0x1000000) == -1 && errno == EFAULT);
    assert(syscall(SYS_clone, 8, 0x3D0F00, 0, 0, 0) == -1 && errno == EFAULT);
    for (int call = 0; call < sizeof calls / 8; call++)
        for (int first = 0; first < sizeof bad / 8; first++)
            for (int rest = 0; rest < sizeof bad / 8; rest++)
                if (!is_self_harm(calls[call], bad[first], bad[rest]))
                    syscall(calls[call], bad[first], bad[rest], bad[rest], bad[rest], 0, bad[rest]);
    puts("fine");
}

static void *sleep_for_ever(void *unused)
{
    pthread_mutex_lock(&mutex);
    return unused;
}

static void endless(void)
{
    pthread_t id;
    int count = 0, error;
    pthread_mutex_lock(&mutex);
    while ((error = pthread_create(&id, NULL, sleep_for_ever, NULL)) == 0)
        count++;
    printf("%s after more than 20: %d\n", strerror(error), count > 20);
}

static void *set_alarm(void *unused)
{
    usleep(20000); /* for the first thread to begin its wait */
    ualarm(50000, 0);
    return unused;
}

__attribute__((noinline)) static void *store_through(void *pointer)
{
    ((volatile long *)pointer)[3] = 1; /* the wild store */
    return NULL;
}

static void *say_late(void *unused)
{
    usleep(20000);
    puts("the last thread");
    return unused;
}

static void *overrun(void *unused)
{
    volatile char frame[number];
    frame[0] = 1;
    return unused;
}

/* A thread's frame is too large for its stack. It ends in the guard area, or jumps over that. */
static void guard(size_t guard_bytes)
{
    pthread_t ids[2];
    pthread_attr_t shape;
    pthread_attr_init(&shape);
    pthread_attr_setguardsize(&shape, guard_bytes);
    pthread_mutex_lock(&mutex);
    pthread_create(&ids[0], &shape, sleep_for_ever, NULL);
    pthread_create(&ids[1], &shape, overrun, NULL);
    pthread_join(ids[1], NULL);
}

static void handle(int signal) { _exit(0); }

static long recurse(long depth)
{
    volatile char frame[1000] = {1};
    return depth == 0 ? 0 : recurse(depth - 1) + frame[0];
}

static void *stay_on_1(void *unused)
{
    assert(sched_getcpu() == 1);
    puts("on CPU 1");
    while (sched_getcpu() == 1) {}
    puts("moved");
    return unused;
}

static void bound(void)
{
    pthread_t id;
    pthread_attr_t attributes;
    cpu_set_t cpus;
    assert(sched_getaffinity(0, sizeof cpus, &cpus) == 0 && CPU_COUNT(&cpus) == 2);
    CPU_CLR(0, &cpus);
    pthread_attr_init(&attributes);
    pthread_attr_setaffinity_np(&attributes, sizeof cpus, &cpus);
    assert(pthread_create(&id, &attributes, stay_on_1, NULL) == 0);
    pthread_join(id, NULL);
}

static atomic_int last_cpu = -1;

static void *spin(void *unused)
{
    for (;;)
        last_cpu = sched_getcpu();
    return unused;
}

/* A thread that never waits is moved by another. */
static void moved(void)
{
    pthread_t id;
    pthread_create(&id, NULL, spin, NULL);
    for (int n = 0; n < 20; n++) {
        cpu_set_t cpus;
        CPU_ZERO(&cpus);
        CPU_SET(n % 2, &cpus);
        assert(pthread_setaffinity_np(id, sizeof cpus, &cpus) == 0);
        while (last_cpu != n % 2)
            usleep(100);
    }
}

static atomic_int word, seen = -1;

static void *wait_in_vain(void *unused)
{
    for (;;)
        syscall(SYS_futex, &word, FUTEX_WAIT, -1, NULL);
    return unused;
}

static void *follow(void *unused)
{
    for (;;)
        syscall(SYS_futex, &word, FUTEX_WAIT, seen = word, NULL);
    return unused;
}

/* One waking must reach the one sleeper, and not a thread whose value does not match. */
static void wakings(void)
{
    pthread_t id;
    for (int n = 0; n < 4; n++)
        pthread_create(&id, NULL, n == 0 ? follow : wait_in_vain, NULL);
    while (word < 20) {
        while (seen != word)
            usleep(1000);
        word++;
        syscall(SYS_futex, &word, FUTEX_WAKE, 1);
    }
}

int main(int argc, char **argv)
{
    const char *name = argv[1];
    pthread_t id;
    char line[5];
    number = argc > 2 ? strtol(argv[2], NULL, 0) : ROUNDS;
    if (!strcmp(name, "threads"))
        threads();
    else if (!strcmp(name, "times"))
        times();
    else if (!strcmp(name, "forward"))
        forward();
    else if (!strcmp(name, "storage"))
        storage();
    else if (!strcmp(name, "pointers"))
        pointers();
    else if (!strcmp(name, "endless"))
        endless();
    else if (!strcmp(name, "bound"))
        bound();
    else if (!strcmp(name, "moved"))
        moved();
    else if (!strcmp(name, "wakings"))
        wakings();
    else if (!strcmp(name, "deep"))
        printf("%ld\n", recurse(number));
    else if (!strcmp(name, "abort"))
        assert(number == 0);
    else if (!strcmp(name, "trap")) {
        feenableexcept(FE_DIVBYZERO);
        printf("%f\n", 1.0 / number);
    } else if (!strcmp(name, "wild")) {
        pthread_create(&id, NULL, store_through, (void *)number);
        sleep(100);
    } else if (!strcmp(name, "leave")) {
        pthread_create(&id, NULL, say_late, NULL);
        pthread_exit(NULL);
    } else if (!strcmp(name, "stuck")) {
        pthread_mutex_lock(&mutex);
        pthread_create(&id, NULL, sleep_for_ever, NULL);
        pthread_exit(NULL);
    } else if (!strcmp(name, "guard"))
        guard(1 << 20);
    else if (!strcmp(name, "jump"))
        guard(4096);
    else if (!strcmp(name, "constant")) {
        char *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        store_through(page);
        mprotect(page, 4096, PROT_READ);
        store_through(page);
    } else if (!strcmp(name, "raise")) {
        signal(SIGUSR1, handle);
        raise(number);
    } else if (!strcmp(name, "alarm")) {
        ualarm(50000, 0);
        while (number == 0 || pause()) {}
    } else if (!strcmp(name, "orphaned-alarm")) {
        pthread_create(&id, NULL, set_alarm, NULL);
        pause();
    } else if (!strcmp(name, "unmask")) {
        sigset_t none, all;
        sigemptyset(&none);
        sigfillset(&all);
        sigprocmask(SIG_SETMASK, &all, NULL);
        raise(SIGUSR2);
        struct timespec no_time = {0};
        number ? ppoll(NULL, 0, &no_time, &none) : pselect(0, NULL, NULL, NULL, &no_time, &none);
    } else if (!strcmp(name, "random")) {
        getrandom(&number, sizeof number, 0);
        printf("<%lx>\n", number);
    } else if (!strcmp(name, "unserved")) {
        for (int n = 0; n < 3; n++)
            printf("%d %d %d\n", link("a", "b"), fork(), symlink("a", "b"));
    } else if (!strcmp(name, "stay")) {
        printf("got %s", fgets(line, sizeof line, stdin));
        printf("got %s", fgets(line, sizeof line, stdin));
    } else if (!strcmp(name, "echo")) {
        setvbuf(stdin, NULL, _IONBF, 0);
        while (fgets(line, sizeof line, stdin))
            fputs(line, stdout), fflush(stdout);
        fprintf(stderr, "the end, with no newline");
        return 3;
    }
    return 0;
}
