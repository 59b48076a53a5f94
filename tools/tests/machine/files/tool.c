/* Does to files what its arguments say, in order. Each failure is printed, with its error. */
#define _GNU_SOURCE
#include <assert.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static char buffer[1 << 20];

static int put(const char *path, const char *text, int flag) {
    int file = open(path, O_WRONLY | O_CREAT | flag, 0666);
    return file < 0 || write(file, text, strlen(text)) < 0 ? -1 : close(file);
}

/* Copies a file in large calls, or with no second path prints it. */
static int copy(const char *from, const char *to) {
    int source = open(from, O_RDONLY), target = to ? creat(to, 0666) : dup(1);
    for (long count; source >= 0 && target >= 0 && (count = read(source, buffer, sizeof buffer)) > 0;)
        for (long done = 0, more; done < count; done += more)
            if ((more = write(target, buffer + done, count - done)) < 0)
                return close(target), -1;
    return close(source) | close(target);
}

/* Adds its own name to each file of the current folder. */
static int mark_all(void) {
    DIR *folder = opendir(".");
    for (struct dirent *entry; (entry = readdir(folder));)
        if (put(entry->d_name, entry->d_name, O_APPEND) < 0 && errno != EISDIR)
            return -1;
    return 0;
}

static int ends[2], journal;

static void *race(void *mark) {
    for (char byte; read(ends[0], &byte, 1) == 1;) {
        char line[5000];
        memset(line, *(char *)mark, sizeof line - 1), line[sizeof line - 1] = '\n';
        assert(write(journal, line, sizeof line) == sizeof line);
    }
    return 0;
}

/* For each line of input, threads race to add eight lines to a journal. It then prints who won each, and
 * keeps the same in a file that it replaces. So all three agree only if each effect has happened once. */
static int keep_journal(void) {
    static char winners[1 << 16];
    journal = open("journal", O_RDWR | O_CREAT | O_APPEND, 0666);
    for (int count = 0; fgets(buffer, 99, stdin); count += 8) {
        pthread_t threads[3];
        assert(pipe(ends) == 0);
        for (int n = 0; n < 3; n++)
            assert(pthread_create(threads + n, 0, race, "abc" + n) == 0);
        assert(write(ends[1], "12345678", 8) == 8 && close(ends[1]) == 0);
        for (int n = 0; n < 3; n++)
            pthread_join(threads[n], 0);
        assert(close(ends[0]) == 0);
        for (int n = count; n < count + 8; n++)
            assert(pread(journal, winners + n, 1, 5000L * n) == 1);
        assert(put("new", winners, O_EXCL) == 0 && rename("new", "winners") == 0);
        printf("won %s\n", winners + count), fflush(stdout);
    }
    return 0;
}

/* Tries to reach the pages in which the kernel keeps the files. */
static int intrude(void) {
    for (long address = 32 << 20; address < 500 << 20; address += 1 << 20)
        if (mprotect((void *)address, 4096, PROT_READ | PROT_WRITE) == 0)
            return errno = EFAULT, -1;
    for (long address = 40 << 20; address < 500 << 20; address += 1 << 20)
        munmap((void *)address, 1 << 20);
    return 0;
}

int main(int count, char **word) {
    int failures = 0;
    for (word++; *word; word++) {
        const char *verb = *word;
#define IS(name, operands) (!strcmp(verb, name) && (word += operands))
        int result = IS("put", 2)      ? put(word[-1], word[0], O_TRUNC)
                     : IS("add", 2)    ? put(word[-1], word[0], O_APPEND)
                     : IS("cat", 1)    ? copy(word[0], 0)
                     : IS("cp", 2)     ? copy(word[-1], word[0])
                     : IS("mv", 2)     ? rename(word[-1], word[0])
                     : IS("rm", 1)     ? remove(word[0])
                     : IS("mkdir", 1)  ? mkdir(word[0], 0777)
                     : IS("chmod", 2)  ? chmod(word[0], strtol(word[-1], 0, 8))
                     : IS("ask", 0)    ? (puts("go on?"), fflush(stdout), getchar(), 0)
                     : IS("crash", 0)  ? *(volatile int *)0
                     : IS("mark", 0)   ? mark_all()
                     : IS("race", 0)   ? keep_journal()
                     : IS("intrude", 0) ? intrude()
                                       : (errno = EINVAL, -1);
        if (result < 0)
            printf("%s %s: %s\n", verb, *word, strerror(errno)), fflush(stdout), failures++;
    }
    return failures;
}
