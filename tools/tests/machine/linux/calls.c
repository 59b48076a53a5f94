/* Calls whose answers must be Linux's. The same file is run on the host, to show that they are.
   With no argument it runs every check, and prints the name of each that it has passed. */
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <fenv.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <sys/time.h>
#include <sys/times.h>
#include <sys/utsname.h>
#include <time.h>
#include <unistd.h>

enum { PAGE = 4096, MB = 1 << 20, RW = PROT_READ | PROT_WRITE };
enum { WAIT = 0, WAKE = 1, CMP_REQUEUE = 4, WAIT_BITSET = 9, WAKE_BITSET = 10 };

static char *map(void *place, size_t length, int protection, int flags)
{
    return mmap(place, length, protection, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
}

/* The kernel's own stores obey a page's permission, so a call can try one without a fault. */
static int is_writable(char *address) { return syscall(SYS_getrandom, address, 1, 0) == 1; }

static long milliseconds(clockid_t clock)
{
    struct timespec now;
    assert(clock_gettime(clock, &now) == 0);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void *in_thread(void *(*body)(void *))
{
    pthread_t id;
    void *result;
    assert(pthread_create(&id, NULL, body, NULL) == 0 && pthread_join(id, &result) == 0);
    return result;
}

static void big_frame(void)
{
    volatile char frame[6 * MB];
    for (int n = sizeof frame - 1; n >= 0; n -= PAGE)
        frame[n] = 1;
}

static void protection(void)
{
    char *pages = map(NULL, 3 * PAGE, RW, 0);
    pages[PAGE + 1] = 7;
    assert(mprotect(pages + PAGE, PAGE, PROT_NONE) == 0 && !is_writable(pages + PAGE));
    assert(write(1, pages + PAGE, 1) == -1 && errno == EFAULT);
    assert(mprotect(pages + PAGE, PAGE, PROT_READ) == 0 && !is_writable(pages + PAGE));
    assert(pages[PAGE + 1] == 7 && is_writable(pages) && is_writable(pages + 2 * PAGE));
    assert(mprotect(pages, 3 * PAGE, RW) == 0 && is_writable(pages + PAGE));
    assert(munmap(pages + PAGE, PAGE) == 0);
    assert(mprotect(pages, 3 * PAGE, RW) == -1 && errno == ENOMEM);
    assert(munmap(pages, 3 * PAGE) == 0 && !is_writable(pages) && !is_writable(pages + 2 * PAGE));
}

/* What is only reserved is more than a small machine could give. */
static void reserving(void)
{
    char *all = map(NULL, 64 * MB, PROT_NONE, MAP_NORESERVE), *part = all + 5 * MB - PAGE;
    assert(all != MAP_FAILED && !is_writable(part));
    assert(map(part, 2 * PAGE, RW, MAP_FIXED) == part);
    part[0] = part[PAGE] = 7;
    assert(madvise(part, PAGE, MADV_DONTNEED) == 0 && part[0] == 0 && part[PAGE] == 7);
    assert(map(part, PAGE, RW, MAP_FIXED_NOREPLACE) == MAP_FAILED && errno == EEXIST);
    assert(map(part + PAGE, PAGE, RW, MAP_FIXED) == part + PAGE && part[PAGE] == 0);
    assert(munmap(part + 16 * PAGE, 16 * PAGE) == 0);
    assert(madvise(part + 16 * PAGE, 16 * PAGE, MADV_DONTNEED) == -1 && errno == ENOMEM);
    assert(munmap(all, 64 * MB) == 0);
}

static void remapping(void)
{
    char *old = map(NULL, 2 * MB, RW, 0);
    for (int n = 0; n < 64; n++)
        old[n * (MB / 64)] = n + 1;
    assert(mremap(old, MB, 2 * MB, 0) == MAP_FAILED && errno == ENOMEM);
    char *new = mremap(old, MB, 2 * MB, MREMAP_MAYMOVE);
    assert(new != MAP_FAILED && new != old && !is_writable(old) && new[2 * MB - 1] == 0);
    for (int n = 0; n < 64; n++)
        assert(new[n * (MB / 64)] == n + 1);
    assert(mremap(new, 2 * MB, PAGE, 0) == new && !is_writable(new + PAGE));
    assert(munmap(new, PAGE) == 0 && munmap(old, 2 * MB) == 0);
}

static void the_break(void)
{
    char *end = (char *)syscall(SYS_brk, 0), *far = end + 3 * PAGE;
    assert((char *)syscall(SYS_brk, far) == far);
    far[-1] = 7;
    assert((char *)syscall(SYS_brk, end) == end && (char *)syscall(SYS_brk, far) == far);
    assert(far[-1] == 0 && (char *)syscall(SYS_brk, end) == end);
}

static atomic_int first, second, back;

static void *wait_on_first(void *bits)
{
    syscall(SYS_futex, &first, WAIT_BITSET, 0, NULL, NULL, (int)(long)bits);
    back++;
    return NULL;
}

static void futexes(void)
{
    pthread_t ids[2];
    pthread_create(&ids[0], NULL, wait_on_first, (void *)1);
    pthread_create(&ids[1], NULL, wait_on_first, (void *)2);
    assert(syscall(SYS_futex, &first, CMP_REQUEUE, 0, 2, &second, 1) == -1 && errno == EAGAIN);
    for (int moved = 0; moved < 2; usleep(1000))
        moved += syscall(SYS_futex, &first, CMP_REQUEUE, 0, 2, &second, 0);
    assert(syscall(SYS_futex, &first, WAKE, 2) == 0 && back == 0);
    assert(syscall(SYS_futex, &second, WAKE_BITSET, 2, NULL, NULL, 2) == 1);
    pthread_join(ids[1], NULL);
    assert(back == 1 && syscall(SYS_futex, &second, WAKE, 2) == 1);
    pthread_join(ids[0], NULL);
}

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int waiting, go;

static void *await_go(void *unused)
{
    pthread_mutex_lock(&mutex);
    for (waiting++; !go;)
        pthread_cond_wait(&changed, &mutex);
    pthread_mutex_unlock(&mutex);
    return unused;
}

static void broadcast(void)
{
    pthread_t ids[4];
    for (int n = 0; n < 4; n++)
        pthread_create(&ids[n], NULL, await_go, NULL);
    while (!go) {
        usleep(10000);
        pthread_mutex_lock(&mutex);
        if ((go = waiting == 4))
            pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&mutex);
    }
    for (int n = 0; n < 4; n++)
        pthread_join(ids[n], NULL);
}

static sem_t is_locked;

static void *die_holding(void *unused)
{
    pthread_mutex_lock(&mutex);
    sem_post(&is_locked);
    usleep(20000);
    return unused;
}

static void robust_mutex(void)
{
    pthread_mutexattr_t kind;
    pthread_t id;
    pthread_mutexattr_init(&kind);
    assert(pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST) == 0);
    assert(pthread_mutex_init(&mutex, &kind) == 0);
    sem_init(&is_locked, 0, 0);
    pthread_create(&id, NULL, die_holding, NULL);
    sem_wait(&is_locked);
    assert(pthread_mutex_lock(&mutex) == EOWNERDEAD);
    pthread_join(id, NULL);
}

static void *check_inheritance(void *unused)
{
    sigset_t mask;
    char name[16];
    assert(pthread_sigmask(SIG_BLOCK, NULL, &mask) == 0 && sigismember(&mask, SIGUSR1));
    assert(pthread_getname_np(pthread_self(), name, sizeof name) == 0 && !strcmp(name, "the parent"));
    assert(fetestexcept(FE_DIVBYZERO));
    return unused;
}

static void handle(int signal) { _exit(signal); }

static void signals(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    assert(sigprocmask(SIG_BLOCK, &set, NULL) == 0 && raise(SIGUSR1) == 0);
    assert(sigpending(&set) == 0 && sigismember(&set, SIGUSR1));
    assert(pthread_setname_np(pthread_self(), "the parent") == 0 && feraiseexcept(FE_DIVBYZERO) == 0);
    in_thread(check_inheritance);
    assert(signal(SIGUSR1, handle) == SIG_DFL && signal(SIGUSR1, SIG_IGN) == handle);
    sigset_t pending;
    assert(sigpending(&pending) == 0 && !sigismember(&pending, SIGUSR1));
    assert(sigprocmask(SIG_UNBLOCK, &set, NULL) == 0 && kill(getpid(), SIGCHLD) == 0);
    assert(pthread_kill(pthread_self(), 0) == 0 && signal(SIGKILL, SIG_IGN) == SIG_ERR);
    assert(setgid(getgid()) == 0 && setuid(getuid()) == 0);
    assert(alarm(100) == 0 && alarm(0) > 90);
    struct itimerval timer = {{5, 0}, {100, 0}}, none = {0};
    assert(setitimer(ITIMER_REAL, &timer, NULL) == 0 && setitimer(ITIMER_REAL, &none, &timer) == 0);
    assert(timer.it_interval.tv_sec == 5);
}

static void *own_time(void *unused) { return (void *)milliseconds(CLOCK_THREAD_CPUTIME_ID); }

static void cpu_times(void)
{
    struct tms used;
    struct rusage usage;
    clock_t before = times(&used);
    while (milliseconds(CLOCK_THREAD_CPUTIME_ID) < 100) {}
    assert(times(&used) >= before && used.tms_utime + used.tms_stime >= 8);
    assert(getrusage(RUSAGE_SELF, &usage) == 0);
    long seconds = usage.ru_utime.tv_sec + usage.ru_stime.tv_sec;
    assert(seconds > 0 || usage.ru_utime.tv_usec + usage.ru_stime.tv_usec >= 80000);
    assert((long)in_thread(own_time) < 100);
}

static void polling(void)
{
    struct pollfd entries[] = {{1, POLLOUT}, {-1, POLLIN}, {30, POLLIN}};
    struct timeval limit = {0, 30000};
    fd_set set;
    assert(poll(entries, 3, -1) == 2 && entries[0].revents == POLLOUT);
    assert(entries[1].revents == 0 && entries[2].revents == POLLNVAL);
    long before = milliseconds(CLOCK_MONOTONIC);
    assert(poll(NULL, 0, 30) == 0 && select(0, NULL, NULL, NULL, &limit) == 0);
    assert(milliseconds(CLOCK_MONOTONIC) - before >= 60);
    FD_ZERO(&set);
    FD_SET(2, &set);
    assert(select(3, NULL, &set, NULL, NULL) == 1 && FD_ISSET(2, &set));
}

static void descriptors(void)
{
    struct stat status;
    int copy = fcntl(2, F_DUPFD_CLOEXEC, 20);
    assert(copy == 20 && fcntl(copy, F_GETFD) == FD_CLOEXEC && close(2) == 0);
    assert(write(2, "x", 1) == -1 && errno == EBADF && dup(copy) == 2 && close(copy) == 0);
    assert(syscall(SYS_fstat, 2, &status) == 0 && fstat(copy, &status) == -1);
}

static int by_key(const void *one, const void *other) { return *(int *)one / 1000 - *(int *)other / 1000; }

static void the_system(void)
{
    static int items[1000];
    static char bytes[3 * PAGE];
    struct sysinfo info;
    struct utsname names;
    assert(sysinfo(&info) == 0 && info.totalram * info.mem_unit >= MB && info.freeram <= info.totalram);
    assert(uname(&names) == 0 && !strcmp(names.sysname, "Linux") && (int)getuid() >= 0);
    assert(getrandom(bytes, sizeof bytes, 0) == sizeof bytes && memcmp(bytes, bytes + 2 * PAGE, 16));
    assert(sysconf(_SC_NPROCESSORS_ONLN) >= 1);
#if __GLIBC__ == 2 && __GLIBC_MINOR__ == 36
    /* This qsort keeps equal keys in order, unless it believes that storage is short. */
    for (int n = 0; n < 1000; n++)
        items[n] = n * 7 % 10 * 1000 + n;
    qsort(items, 1000, sizeof *items, by_key);
    for (int n = 1; n < 1000; n++)
        assert(items[n - 1] < items[n]);
#endif
}

int main(int argc, char **argv)
{
#define CHECK(name) (name(), puts(#name))
    assert(strlen(argv[0]) >= 5 && !strcmp(argv[0] + strlen(argv[0]) - 5, "calls"));
    CHECK(big_frame);
    CHECK(protection);
    CHECK(reserving);
    CHECK(remapping);
    CHECK(the_break);
    CHECK(futexes);
    CHECK(broadcast);
    CHECK(robust_mutex);
    CHECK(signals);
    CHECK(cpu_times);
    CHECK(polling);
    CHECK(descriptors);
    CHECK(the_system);
    return 0;
}
