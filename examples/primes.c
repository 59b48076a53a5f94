/* Counts primes with four threads. It is an ordinary Linux program:
 *     s390x-linux-gnu-gcc -O2 -static examples/primes.c -o primes
 */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

static long limit = 1000000;
static atomic_long next = 2, found;

static int is_prime(long n)
{
    for (long divisor = 2; divisor * divisor <= n; divisor++)
        if (n % divisor == 0)
            return 0;
    return 1;
}

static void *search(void *unused)
{
    for (long n = next++; n < limit; n = next++)
        found += is_prime(n);
    return unused;
}

int main(int argc, char **argv)
{
    pthread_t threads[4];
    if (argc > 1)
        limit = atol(argv[1]);
    for (int n = 0; n < 4; n++)
        pthread_create(&threads[n], NULL, search, NULL);
    for (int n = 0; n < 4; n++)
        pthread_join(threads[n], NULL);
    printf("%ld primes below %ld\n", found, limit);
    return 0;
}
