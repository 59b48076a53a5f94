/* Lab 8 of docs/tour.md. Four clerks sell a theatre's seats, and some seats are sold twice.
   Every use of `is_taken` is under the lock. So why? */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <time.h>

enum { CLERKS = 4, SEATS = 40, NONE = -1 };

static void take_payment(int seat);

pthread_mutex_t plan_lock = PTHREAD_MUTEX_INITIALIZER;
int is_taken[SEATS];

static int find_free_seat(void)
{
    pthread_mutex_lock(&plan_lock);
    int seat = 0;
    while (seat < SEATS && is_taken[seat]) seat++;
    pthread_mutex_unlock(&plan_lock);
    return seat < SEATS ? seat : NONE;
}

static void mark_taken(int seat)
{
    pthread_mutex_lock(&plan_lock);
    is_taken[seat] = 1;
    pthread_mutex_unlock(&plan_lock);
}

static void *clerk(void *name)
{
    pthread_setname_np(pthread_self(), name);
    for (int seat = find_free_seat(); seat != NONE; seat = find_free_seat()) {
        take_payment(seat);
        mark_taken(seat);
    }
    return NULL;
}

/* The rest is the check. Leave it as it is. */

static pthread_mutex_t till_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t another_came = PTHREAD_COND_INITIALIZER;
static int payments[SEATS], customers, have_overlapped;

/* The first customer is slow, and pays only when a second has. A box office must serve both at once. */
static void take_payment(int seat)
{
    struct timespec patience = {time(NULL) + 10, 0};
    pthread_mutex_lock(&till_lock);
    payments[seat]++;
    if (++customers == 1) {
        while (customers == 1 && pthread_cond_timedwait(&another_came, &till_lock, &patience) == 0) continue;
        have_overlapped = customers > 1;
    }
    pthread_cond_signal(&another_came);
    pthread_mutex_unlock(&till_lock);
}

int main(void)
{
    static char names[CLERKS][8];
    pthread_t clerks[CLERKS];
    for (int n = 0; n < CLERKS; n++) {
        sprintf(names[n], "clerk%d", n + 1);
        pthread_create(&clerks[n], NULL, clerk, names[n]);
    }
    for (int n = 0; n < CLERKS; n++) pthread_join(clerks[n], NULL);

    for (int seat = 0; seat < SEATS; seat++) {
        if (payments[seat] != 1) {
            puts("Hint: in gdb, break at take_payment, and see which seat each thread has.");
            printf("FAILED: seat %d has been paid for %d times\n", seat, payments[seat]);
            return 1;
        }
    }
    puts(have_overlapped ? "PASSED: each seat is sold once" : "FAILED: all the clerks have waited for one customer");
    return !have_overlapped;
}
