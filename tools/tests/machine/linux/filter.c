/* An ordinary Linux filter. Its first argument names what it does with its streams. */
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <sys/ioctl.h>
#include <unistd.h>

static char buffer[100000];

/* It does not loop: on Linux a write is whole. */
static void put(int descriptor, const void *bytes, long length)
{
    if (write(descriptor, bytes, length) != length)
        _exit(9);
}

static void copy(void)
{
    struct iovec parts[] = {{buffer, 3}, {buffer + 3, sizeof buffer - 3}};
    long length;
    while ((length = readv(0, parts, 2)) > 0)
        put(1, buffer, length);
}

static void *write_lines(void *letter)
{
    char line[5001];
    memset(line, (long)letter, 5000);
    line[5000] = '\n';
    for (int n = 0; n < 20; n++)
        put(1, line, sizeof line);
    return NULL;
}

int main(int argc, char **argv)
{
    const char *name = argv[1];
    if (!strcmp(name, "copy"))
        copy();
    else if (!strcmp(name, "both")) {
        for (int n = 0; n < 256; n++)
            put(1 + n % 2, &(char){n}, 1);
    } else if (!strcmp(name, "whole")) {
        memset(buffer, 'x', sizeof buffer);
        put(1, buffer, sizeof buffer);
    } else if (!strcmp(name, "threads")) {
        pthread_t ids[4];
        for (long n = 0; n < 4; n++)
            pthread_create(&ids[n], NULL, write_lines, (void *)('a' + n));
        for (int n = 0; n < 4; n++)
            pthread_join(ids[n], NULL);
    } else if (!strcmp(name, "lines")) {
        for (long n = atol(argv[2]); n > 0; n--)
            puts("y");
    } else if (!strcmp(name, "letters")) {
        for (long n = 1; n <= atol(argv[2]); n++)
            put(2, n % 60 ? "." : "\n", 1);
    } else if (!strcmp(name, "ready")) {
        int count = 0, ready = poll(&(struct pollfd){0, POLLIN}, 1, 0);
        ioctl(0, FIONREAD, &count);
        printf("ready %d, with %d\n", ready, count);
    } else if (!strcmp(name, "second-copies")) {
        /* The test runs this under two names. The first only polls, and the second reads later. */
        if (strstr(argv[0], "first"))
            return poll(&(struct pollfd){0, POLLIN}, 1, 50);
        usleep(500000);
        copy();
    } else if (!strcmp(name, "prompt")) {
        struct pollfd input = {0, POLLIN};
        printf("ready %d; name? ", poll(&input, 1, 20));
        fgets(buffer, sizeof buffer, stdin);
        printf("<%s>\x1B[2J\xC3", buffer);
        fflush(stdout);
        printf("\xA9\n");
    }
    return 0;
}
