/* Makes calls on files in the current folder, and prints each result. Linux must print the same. */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

static long show(const char *call, long result) {
    printf("%s: %ld, error %d\n", call, result, result < 0 ? errno : 0);
    return result;
}
#define T(call) show(#call, (long)(call))

static char text[300000], back[300000], name[5000];
static struct stat status;

static void describe(const char *path) {
    if (T(stat(path, &status)) == 0)
        printf("%s: mode %o, size %ld\n", path, status.st_mode, S_ISREG(status.st_mode) ? (long)status.st_size : 0);
}

static void contents(void) {
    int file = T(open("a", O_RDWR | O_CREAT | O_EXCL, 0666));
    T(open("a", O_RDWR | O_CREAT | O_EXCL, 0666));
    T(write(file, text, 10000)), T(read(file, back, 1)), T(lseek(file, -5000, SEEK_CUR));
    T(read(file, back, sizeof back)), T(memcmp(back, text + 5000, 5000));
    T(lseek(file, -1, SEEK_SET)), T(lseek(file, 0, 9)), T(lseek(file, 20000, SEEK_DATA));
    T(pwrite(file, "far", 3, 5000000)), T(lseek(file, 0, SEEK_CUR)), T(lseek(file, 0, SEEK_END));
    T(pread(file, back, 10, 4999995)), T(memcmp(back, "\0\0\0\0\0far", 8)), T(pread(file, back, 1, -1));
    T(ftruncate(file, 100)), T(ftruncate(file, 9000)), T(ftruncate(file, -1));
    T(pread(file, back, 9999, 99)), T(back[0] == text[99]), T(back[1] | back[4000] | back[8000]);
    struct iovec out[] = {{"ab", 2}, {0, 0}, {text, 5000}}, in[] = {{back, 3}, {back + 9, 9000}};
    T(pwritev(file, out, 3, 4090)), T(preadv(file, in, 2, 4090)), T(memcmp(back + 9, text + 1, 4999));
    T(lseek(file, 0, SEEK_SET)), T(writev(file, out, 3)), T(readv(file, in, 2));
    T(write(file, (void *)8, 1)), T(pread(file, (void *)8, 1, 0)), T(fsync(file)), T(isatty(file));

    int twin = T(dup(file)), other = T(open("a", O_WRONLY | O_APPEND));
    T(lseek(twin, 7, SEEK_SET)), T(lseek(file, 0, SEEK_CUR)), T(write(other, "end", 3)), T(read(other, back, 1));
    T(lseek(other, 0, SEEK_CUR)), T(fcntl(other, F_GETFL) & (O_ACCMODE | O_APPEND));
    T(fcntl(other, F_SETFL, 0)), T(lseek(other, 0, SEEK_SET)), T(write(other, "x", 1)), describe("a");
    T(dup2(other, 700)), T(fcntl(700, F_DUPFD_CLOEXEC, 700)), T(fcntl(701, F_GETFD)), T(close(700)), T(close(700));

    T(flock(file, LOCK_SH)), T(flock(other, LOCK_EX | LOCK_NB)), T(flock(other, LOCK_SH)), T(flock(other, LOCK_UN));
    T(flock(twin, LOCK_EX)), T(close(twin)), T(flock(other, LOCK_SH | LOCK_NB));
    struct flock lock = {.l_type = F_WRLCK, .l_len = 5};
    T(fcntl(file, F_SETLK, &lock)), T(fcntl(other, F_GETLK, &lock)), T(lock.l_type);
    lock.l_type = F_RDLCK, T(fcntl(other, F_SETLKW, &lock));

    char *map = mmap(0, 9000, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 4096);
    T(pread(file, back, 9000, 4096)), T(memcmp(map, back, 4999)), T(map[5500]);
    map[0]++, T(pread(file, name, 1, 4096)), T(name[0] == back[0]), T(munmap(map, 9000));
    T(mmap(0, 9, PROT_READ, MAP_PRIVATE, other, 0)), T(mmap(0, 9, PROT_READ, MAP_PRIVATE, file, 1));

    T(unlink("a")), describe("a"), T(pread(file, back, 1, 0)), T(back[0]), T(fstat(file, &status)), T(status.st_nlink);
    T(close(file)), T(flock(other, LOCK_EX | LOCK_NB)), T(close(other)), T(close(701));
    file = T(open("given", O_RDONLY));
    T(write(file, "x", 1)), T(ftruncate(file, 0)), T(read(file, back, 99)), T(close(file));
    T(close(creat("given", 0))), describe("given"), T(truncate("given", 3)), T(truncate(".", 0));
}

static void names(void) {
    T(mkdir("d", 0777)), T(mkdir("d", 0777)), T(mkdir("d/e/", 0700)), T(mkdir("x/y", 0777)), describe("d/e");
    T(close(creat("d/f é", 0640))), describe("./d//e/../f é"), describe("d/f é/"), describe("d/f é/g"), describe("");
    T(open("d", O_WRONLY)), T(open("d/f é", O_DIRECTORY)), T(open("new/", O_CREAT, 0666)), T(open("none", O_RDONLY));
    T(unlink("d")), T(rmdir("d")), T(rmdir("d/f é")), T(rmdir("d/e/.")), T(unlink("none")), T(readlink("d", back, 9));
    T(rename("d", "d/e/d")), T(rename("d/f é", "d/e")), T(rename("d/e", "d/f é")), T(rename("d/e", "d")), T(rename("no", "n"));
    T(rename("d/f é", "d/f é")), T(rename("d/f é", "given")), describe("given"), T(rename("d/e", "e")), T(rename("e", "d"));
    T(chmod("given", 0751)), describe("given"), T(access("given", X_OK)), T(access("none", F_OK)), T(chown("given", -1, -1));
    struct timespec times[] = {{0, UTIME_OMIT}, {1000000000, 5}};
    T(utimensat(AT_FDCWD, "given", times, 0)), T(stat("given", &status)), T(status.st_mtime);
    memset(name, 'n', 256), name[256] = 0, T(creat(name, 0666)), name[255] = 0, T(close(creat(name, 0666)));
    memset(name, '/', 4096), T(open(name, O_RDONLY));

    int top = T(open(".", O_RDONLY)), length = strlen(getcwd(name, sizeof name));
    T(read(top, back, 1)), T(mkdirat(top, "d/k", 0777)), T(chdir("d/k")), puts(getcwd(name, sizeof name) + length);
    T(getcwd(name, 3) ? 0 : -1), T(rmdir("../k")), T(creat("z", 0666)), T(getcwd(name, sizeof name) ? 0 : -1);
    T(chdir("given")), T(fchdir(top)), T(fstatat(top, "given", &status, 0)), T(close(top));

    /* Each is listed once, though they are removed meanwhile. */
    for (int n = 0; n < 3000; n++)
        sprintf(name, "d/file number %d", n), close(creat(name, 0666));
    DIR *folder = opendir("d");
    long count = 0, sum = 0, place = 0;
    for (struct dirent *entry; (entry = readdir(folder));)
        if (++count == 1500)
            place = telldir(folder), strcpy(name, readdir(folder)->d_name), count++;
    T(count), seekdir(folder, place), T(strcmp(readdir(folder)->d_name, name)), rewinddir(folder);
    for (struct dirent *entry; (entry = readdir(folder));)
        if (entry->d_type == DT_REG && unlinkat(dirfd(folder), entry->d_name, 0) == 0)
            sum += atoi(entry->d_name + 12);
    T(sum), T(closedir(folder)), T(rmdir("d"));
}

static int ends[2];

static void *write_later(void *argument) {
    usleep(20000);
    long count = write(ends[1], text, sizeof text);
    close(ends[1]);
    return (void *)count;
}

static void pipes_and_devices(void) {
    T(pipe2(ends, O_NONBLOCK)), T(read(ends[0], back, 1)), T(lseek(ends[0], 0, SEEK_SET)), T(write(ends[0], "x", 1));
    T(write(ends[1], text, sizeof text)), T(write(ends[1], "x", 1));
    int count;
    T(ioctl(ends[0], FIONREAD, &count)), T(count), T(fstat(ends[0], &status)), T(S_ISFIFO(status.st_mode));
    struct pollfd both[] = {{ends[0], POLLIN}, {ends[1], POLLOUT}};
    T(poll(both, 2, 0)), T(both[0].revents), T(both[1].revents);
    signal(SIGPIPE, SIG_IGN), T(close(ends[0])), T(write(ends[1], "x", 1)), T(close(ends[1]));

    pthread_t writer;
    T(pipe(ends)), T(poll(both, 1, 5)), pthread_create(&writer, 0, write_later, 0);
    fd_set set;
    FD_ZERO(&set);
    FD_SET(ends[0], &set);
    T(select(ends[0] + 1, &set, 0, 0, 0));
    long total = 0;
    while ((count = read(ends[0], back + total, 7001)) > 0)
        total += count;
    void *written;
    pthread_join(writer, &written), T(written), T(total), T(memcmp(back, text, total));
    T(poll(both, 1, -1)), T(both[0].revents), T(close(ends[0]));

    int null = T(open("/dev/null", O_RDWR | O_TRUNC)), zero = T(open("/dev/zero", O_RDONLY));
    T(write(null, text, 9999)), T(read(null, back, 9)), T(read(zero, back, 9999)), T(back[0] | back[9998]);
    T(read(open("/dev/urandom", O_RDONLY), back, 5000)), T(memcmp(back + 4900, back + 5000, 99) != 0);
    int full = T(open("/dev/full", O_RDWR));
    T(write(full, text, 1)), T(read(full, back, 9)), T(close(full));
    FILE *scratch = tmpfile();
    T(fputs("kept", scratch) >= 0), rewind(scratch), puts(fgets(back, 9, scratch));
}

static void *await_end(void *descriptor) { return (void *)read((long)descriptor, name, 1); }

static void thread_names(void) {
    int ends[2];
    pthread_t other;
    T(pipe(ends)), pthread_create(&other, 0, await_end, (void *)(long)ends[0]);
    T(pthread_setname_np(other, "fifteen letters")), T(pthread_getname_np(other, back, 16)), puts(back);
    T(pthread_setname_np(other, "few")), T(pthread_getname_np(other, back, 16)), puts(back);
    T(open("/proc/self/task/99999999/comm", O_RDONLY));
    T(close(ends[1])), pthread_join(other, 0), T(close(ends[0]));
}

static void limits(void) {
    int file = T(open("far", O_RDWR | O_CREAT, 0600));
    T(write(file, "abc", 3)), T(lseek(file, 0x100000001, SEEK_SET)), T(read(file, back, 9)), T(lseek(file, 1, SEEK_CUR));
    T(lseek(file, -4, SEEK_END)), T(lseek(file, 1, SEEK_SET)), T(read(file, back, 9));

    T(futimens(file, (struct timespec[]){{5, 6}, {7, 8}})), T(futimens(file, (struct timespec[]){{0, UTIME_OMIT}, {9, 0}}));
    T(fstat(file, &status)), T(status.st_atim.tv_sec), T(status.st_mtim.tv_sec);

    struct statvfs system;
    T(fstatvfs(file, &system)), T(statvfs("none", &system)), T(statvfs(".", &system));
    T(system.f_namemax > 100 && system.f_bsize >= 512 && system.f_bavail <= system.f_blocks), T(unlink("far"));

    struct rlimit limit = {40, 50};
    T(setrlimit(RLIMIT_NOFILE, &limit)), T(getrlimit(RLIMIT_NOFILE, &limit)), T(limit.rlim_cur), T(limit.rlim_max);
    T(dup2(file, 40)), T(fcntl(file, F_DUPFD, 40)), T(fcntl(file, F_DUPFD, 39)), T(fcntl(file, F_DUPFD, 39));
}

int main(void) {
    for (size_t n = 0; n < sizeof text; n++)
        text[n] = 1 + n % 113;
    for (int descriptor = 3; descriptor < 64; descriptor++)
        close(descriptor);
    umask(022);
    contents();
    names();
    pipes_and_devices();
    thread_names();
    limits();
    return 0;
}
