/* Loaded with LD_PRELOAD, this makes Linux behave as another host would.
 *
 * HOST_SHARES_OFFSETS  If it is set, opening /dev/fd/N duplicates N, as on macOS.
 * HOST_CLOCK_MARK      Once the file that it names exists, the time of day is an hour earlier.
 * HOST_TELLS_OF_LOCKS  If it is set, a line on standard error tells of each lock that is not to be had.
 * HOST_TELLS_OF_SYNCS  Likewise for each file that is synced. If it is "fail", the first fdatasync fails.
 * HOST_CHOOSES_CORES   If it is set, a process cannot choose its cores, as on macOS.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

/* The N of /dev/fd/N, or -1 if the path is to be opened as usual. */
static int shared_descriptor(const char *path) {
    int descriptor;
    return getenv("HOST_SHARES_OFFSETS") && sscanf(path, "/dev/fd/%d", &descriptor) == 1 ? descriptor : -1;
}

#define OPEN(name)                                                          \
    int name(const char *path, int flags, ...) {                            \
        va_list rest;                                                       \
        va_start(rest, flags);                                              \
        int mode = va_arg(rest, int);                                       \
        va_end(rest);                                                       \
        int shared = shared_descriptor(path);                               \
        return shared < 0 ? REAL(name)(path, flags, mode) : dup(shared);    \
    }
OPEN(open)
OPEN(open64)

#define FOPEN(name)                                                             \
    FILE *name(const char *path, const char *mode) {                            \
        int shared = shared_descriptor(path);                                   \
        return shared < 0 ? REAL(name)(path, mode) : fdopen(dup(shared), mode); \
    }
FOPEN(fopen)
FOPEN(fopen64)

int clock_gettime(clockid_t clock, struct timespec *time) {
    const char *mark = getenv("HOST_CLOCK_MARK");
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && mark && access(mark, F_OK) == 0)
        time->tv_sec -= 3600;
    return result;
}

int gettimeofday(struct timeval *restrict time, void *restrict zone) {
    struct timespec exact;
    int result = clock_gettime(CLOCK_REALTIME, &exact);
    (void)zone;
    TIMESPEC_TO_TIMEVAL(time, &exact);
    return result;
}

int flock(int descriptor, int operation) {
    int result = syscall(SYS_flock, descriptor, operation);
    if (result < 0 && errno == EWOULDBLOCK && getenv("HOST_TELLS_OF_LOCKS")) {
        fputs("host: the file is locked\n", stderr);
        errno = EWOULDBLOCK;
    }
    return result;
}

static void tell_of_sync(int descriptor) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (getenv("HOST_TELLS_OF_SYNCS") && readlink(link, path, sizeof path - 1) > 0)
        fprintf(stderr, "host: synced %s\n", basename(path));
}

int fsync(int descriptor) {
    tell_of_sync(descriptor);
    return syscall(SYS_fsync, descriptor);
}

int fdatasync(int descriptor) {
    static int calls;
    const char *wish = getenv("HOST_TELLS_OF_SYNCS");
    if (wish && strcmp(wish, "fail") == 0 && calls++ == 0) {
        errno = EIO;
        return -1;
    }
    tell_of_sync(descriptor);
    return syscall(SYS_fdatasync, descriptor);
}

int sched_setaffinity(pid_t thread, size_t size, const cpu_set_t *cores) {
    if (getenv("HOST_CHOOSES_CORES")) {
        errno = ENOSYS;
        return -1;
    }
    return syscall(SYS_sched_setaffinity, thread, size, cores);
}
