// Two named threads must wait for a mutex that the first holds, and a third has no name.
#define _GNU_SOURCE
#include <pthread.h>
#include <unistd.h>

static pthread_mutex_t till_lock = PTHREAD_MUTEX_INITIALIZER;

static void *pay(void *name) {
    pthread_setname_np(pthread_self(), name);
    pthread_mutex_lock(&till_lock);
    pthread_mutex_unlock(&till_lock);
    return NULL;
}

// The test has one CPU. So in this time, the other thread runs until it waits.
static void let_others_run(void) {
    for (int turn = 0; turn < 20; turn++) usleep(1000);
}

static void *nap(void *unused) {
    let_others_run();
    return NULL;
}

static void run(void *(*body)(void *), void *name) {
    pthread_t thread;
    pthread_create(&thread, NULL, body, name);
    if (name) {
        // glibc's mutex is 2 once a thread is about to sleep for it.
        while (__atomic_load_n(&till_lock.__data.__lock, __ATOMIC_ACQUIRE) != 2) usleep(100);
        let_others_run();
        pthread_mutex_unlock(&till_lock);
    }
    pthread_join(thread, NULL);
}

int main(void) {
    pthread_mutex_lock(&till_lock);
    run(pay, "<b>Zoë & co");
    pthread_mutex_lock(&till_lock);
    run(pay, "a name of 15 ch");
    run(nap, NULL);
    return 0;
}
