/* Programs with instructions that Hercules 3.13 gets wrong. The first argument names one.
   Each returns 0 if all is right, and otherwise prints what is not. */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

static int failures;
#define CHECK(condition) ((condition) || (printf("line %d: %s\n", __LINE__, #condition), failures++))
#define APART __attribute__((noipa))

/* 1 if multiply-and-add rounds once, and 0 if it rounds twice. */
static volatile double tiny = 0x1p-30;
#define IS_FUSED (__builtin_fma(1 + tiny, 1 - tiny, -1) == -0x1p-60)

static void library(void)
{
    volatile double half = 0.5, more = 2.5, thirty = 30;
    volatile unsigned long above_half = 0x8000000000000401;
    CHECK(pow(2, thirty) == 1 << 30);
    CHECK(round(half) == 1 && round(-more) == -3 && roundf(more) == 3 && roundl(more) == 3 && lround(more) == 3);
    CHECK((double)above_half == 0x1.0000000000001p63);
    feclearexcept(FE_ALL_EXCEPT);
    CHECK(floor(more) == 2 && !fetestexcept(FE_INEXACT));
}

/* Code that no direct call or branch leads to. */

static APART int by_pointer(void) { return IS_FUSED; }
static APART int by_argument(void) { return IS_FUSED; }
static APART int call(int (*function)(void)) { return function(); }
static int (*volatile pointer)(void) = by_pointer;

static APART int by_switch(int number)
{
    switch (number) {
    case 0: return IS_FUSED;
    case 1: return IS_FUSED + 1;
    case 2: return IS_FUSED * 3;
    case 3: return IS_FUSED << 2;
    case 4: return 6 - IS_FUSED;
    case 5: return 7 ^ IS_FUSED;
    default: return 0;
    }
}

static APART int by_label(int number)
{
    static const void *const labels[] = {&&first, &&second};
    int sum = 0;
    goto *labels[number];
first:
    sum += IS_FUSED;
second:
    return sum + IS_FUSED;
}

static APART int after_a_trap(int must_trap)
{
    __asm__ volatile("ltr %0,%0; je 1f; .short 0; 1:" : : "d"(must_trap) : "cc");
    return IS_FUSED;
}

static void hidden(void)
{
    CHECK(pointer() && call(by_argument) && after_a_trap(0));
    for (int n = 0; n < 6; n++) CHECK(by_switch(n) == n + 1);
    CHECK(by_label(0) == 2 && by_label(1) == 1);
}

/* Data that looks like a fence, a MADBR and a return. */

#define LOOKALIKE ".short 0x07E0, 0xB31E, 0x0024, 0x07FE\n"
__asm__(".pushsection .text\n"
        "after_a_return: br %r14\n"
        "table_that_is_read: " LOOKALIKE
        "table_that_is_passed: " LOOKALIKE
        "table_of_halfwords: .short 0x07E0, 0x07F0, 0x07F1, 0x07F2\n"
        "never_returns: stmg %r14,%r15,112(%r15); brasl %r14,abort\n"
        LOOKALIKE
        ".popsection");
#define HIDDEN extern __attribute__((visibility("hidden"), aligned(2)))
HIDDEN const volatile unsigned short table_that_is_read[], table_that_is_passed[], table_of_halfwords[];
HIDDEN void never_returns(void);
static const unsigned short constant[] = {0x07E0, 0xB31E, 0x0024, 0x07FE};
static const volatile unsigned short *volatile tables[] = {constant, table_of_halfwords};

static APART int is_unchanged(const volatile unsigned short *table) { return table[0] == 0x07E0 && table[1] == 0xB31E; }

static APART const volatile unsigned short *jumped_over(void)
{
    const volatile unsigned short *table;
    __asm__ volatile("larl %0,1f; j 2f; 1: .short 0x07E0, 0xB31E, 0x0024; 2:" : "=a"(table));
    return table;
}

static APART const volatile unsigned short *called_over(void)
{
    const volatile unsigned short *table;
    __asm__ volatile("bras %0,1f; .short 0x07E0, 0xB31E, 0x0024; 1:" : "=a"(table));
    return table;
}

static APART unsigned long within_an_instruction(void)
{
    unsigned long value;
    __asm__ volatile("llilf %0,0x07E007F0" : "=d"(value));
    return value;
}

static void data(void)
{
    if (failures) never_returns();
    CHECK(table_that_is_read[0] == 0x07E0 && table_that_is_read[1] == 0xB31E);
    CHECK(is_unchanged(table_that_is_passed));
    CHECK(is_unchanged(tables[0]));
    CHECK(tables[1][0] == 0x07E0 && tables[1][1] == 0x07F0);
    CHECK(is_unchanged((const unsigned short *)never_returns + 6));
    CHECK(is_unchanged(jumped_over()) && is_unchanged(called_over()));
    CHECK(within_an_instruction() >> 16 == 0x07E0 && within_an_instruction() % 0x10000 == 0x07F0);
    CHECK(IS_FUSED);
}

/* EXECUTE, which may also change the second byte of what it executes. */
static void execute(void)
{
    register double sum __asm__("f0") = -1, a __asm__("f2") = 1 + tiny, b __asm__("f4") = 1 - tiny;
    __asm__ volatile("exrl 0,1f; j 2f; 1: madbr %0,%1,%2; .short 0; 2:" : "+f"(sum) : "f"(a), "f"(b));
    double first = sum;
    /* The bit that is added makes it MSDBR. */
    sum = 1;
    __asm__ volatile("larl %%r1,1f; ex %3,0(%%r1); j 2f; 1: madbr %0,%1,%2; 2:"
                     : "+f"(sum) : "f"(a), "f"(b), "a"(1) : "r1");
    double second = sum;
    CHECK(first == -0x1p-60 && second == -0x1p-60);

    /* With register 1 added, BCR 14,0 is a branch that is taken unless the condition code is 3. */
    for (long added = 0; added < 2; added++)
        for (unsigned condition = 0; condition < 4; condition++) {
            int has_branched = 1;
            __asm__ volatile("larl %%r1,2f; spm %2; exrl %1,1f; lhi %0,0; j 2f; 1: bcr 14,0; .short 0; 2:"
                             : "+&d"(has_branched) : "a"(added), "d"(condition << 28) : "r1", "cc");
            CHECK(has_branched == (added && condition != 3));
        }
}

/* Code that is made as the program runs. */
typedef double operation(double c, double a, double b);
static const unsigned short adding[] = {0xB31A, 0x0002, 0x07FE}, fusing[] = {0xB31E, 0x0024, 0x07FE};
#define ALL_RIGHTS (PROT_READ | PROT_WRITE | PROT_EXEC)
static void *map(int rights) { return mmap(NULL, 8192, rights, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); }

/* Its first instruction lies across two pages. */
static operation *made(const unsigned short code[3], int rights)
{
    char *pages = map(PROT_READ | PROT_WRITE);
    memcpy(pages + 4094, code, 6);
    mprotect(pages, 8192, rights);
    return (operation *)(pages + 4094);
}

static APART double fused(double c, double a, double b) { return __builtin_fma(a, b, c); }

static void generate(const char *how)
{
    if (!strcmp(how, "sound")) {
        CHECK(made(adding, PROT_READ | PROT_EXEC)(1, 2, 0) == 3);
        /* A copy of mended code has its traps, which work anywhere. */
        operation *volatile original = fused;
        CHECK(made((void *)original, PROT_READ | PROT_EXEC)(-1, 1 + tiny, 1 - tiny) == -0x1p-60);
    } else if (!strcmp(how, "mapped")) {
        for (int n = 0; n < 2; n++) {
            operation *code = map(ALL_RIGHTS);
            if (code == MAP_FAILED)
                printf("refused: %m\n");
            else
                memcpy(code, fusing, 6), CHECK(code(-1, 1 + tiny, 1 - tiny) == -0x1p-60);
        }
    } else
        CHECK(made(fusing, strcmp(how, "writable") ? PROT_READ | PROT_EXEC : ALL_RIGHTS)(-1, 1 + tiny, 1 - tiny) == -0x1p-60);
}

static APART double with_operand(const void *operand)
{
    double sum = -1;
    __asm__("madb %0,%1,0(%2)" : "+f"(sum) : "f"(1 + tiny), "a"(operand) : "memory");
    return sum;
}

/* Operands that lie across two pages, which have to be brought in if storage is short. */
static void pages(long megabytes)
{
    char *area = aligned_alloc(4096, megabytes << 20);
    double operand = 1 - tiny;
    for (long at = 4092; at + 8 < megabytes << 20; at += 8192) memcpy(area + at, &operand, 8);
    for (long at = 4092; at + 8 < megabytes << 20; at += 8192) CHECK(with_operand(area + at) == -0x1p-60);
}

/* Dekker's way of excluding another thread, which needs a store to be seen before the next fetch. */

static atomic_int wants[2][64], finished;
static volatile long counted;

static void *contend(void *which)
{
    long me = (long)which, entered = 0;
    /* Only turns that the host runs at the same moment can go wrong. In those, the other's wish keeps changing.
       A host with one core has none, so there is a limit of time too. */
    long changes = 0, last = 0;
    time_t end = time(NULL) + 4;
    for (long n = 0; !finished; n++) {
        wants[me][0] = 1;
        long other = wants[!me][0];
        if (!other) counted++, entered++;
        wants[me][0] = 0;
        changes += other != last, last = other;
        if (changes > 200000 || n % 0x10000 == 0 && time(NULL) > end) finished = 1;
    }
    return (void *)entered;
}

static void dekker(void)
{
    pthread_t other;
    void *theirs;
    pthread_create(&other, NULL, contend, (void *)1);
    long entered = (long)contend(0);
    pthread_join(other, &theirs);
    CHECK(entered + (long)theirs == counted);
}

/* Two threads add 1 to the same counters, by each instruction that must be interlocked. */

#define TURNS 30000
static struct { _Alignas(16) unsigned __int128 pair; long sums[4]; int words[4]; unsigned bits; unsigned long long_bits; } shared;
static atomic_int ready, wrong_bits;

static void *add_up(void *which)
{
    unsigned long mine = 1 << (long)which;
    for (ready++; ready < 2;) continue;
    for (int n = 0; n < TURNS; n++) {
        __sync_fetch_and_add(&shared.pair, ((unsigned __int128)1 << 64) + 1); /* CDSG */
        __asm__ volatile("laag %%r0,%2,%0; laa %%r0,%2,%1" : "+Q"(shared.sums[0]), "+Q"(shared.words[0]) : "d"(1l) : "r0", "cc");
        __asm__ volatile("laalg %%r0,%2,%0; laal %%r0,%2,%1" : "+Q"(shared.sums[1]), "+Q"(shared.words[1]) : "d"(1l) : "r0", "cc");
        __asm__ volatile("agsi %0,1; asi %1,1" : "+Q"(shared.sums[2]), "+Q"(shared.words[2]) : : "cc");
        for (long old = 0; !__atomic_compare_exchange_n(&shared.sums[3], &old, old + 1, 0, 5, 5);) continue; /* CSG */
        for (int old = 0; !__atomic_compare_exchange_n(&shared.words[3], &old, old + 1, 0, 5, 5);) continue; /* CS */
        /* LAO, LAX and LAN, and their long forms. Only this thread changes its bit. */
#define FLIP(word) (__sync_fetch_and_or(word, mine) & mine || !(__sync_fetch_and_xor(word, mine) & mine) || \
                    __sync_fetch_and_xor(word, mine) & mine || !(__sync_fetch_and_and(word, ~mine) & mine))
        if (FLIP(&shared.bits) || FLIP(&shared.long_bits)) wrong_bits++;
    }
    return NULL;
}

static void interlocks(void)
{
    pthread_t other;
    pthread_create(&other, NULL, add_up, (void *)1);
    add_up(0);
    pthread_join(other, NULL);
    CHECK(shared.pair == (((unsigned __int128)1 << 64) + 1) * 2 * TURNS && !wrong_bits);
    for (int n = 0; n < 4; n++) CHECK(shared.sums[n] == 2 * TURNS && shared.words[n] == 2 * TURNS);
}

/* One thread adds to the left half of a pair by CDSG, while the other adds to the right half by itself. */
static union { _Alignas(16) unsigned __int128 pair; long halves[2]; } mixed;
static atomic_int is_done;

static void *add_to_right(void *unused)
{
    long count = 0;
    for (ready++; !is_done; count++) __sync_fetch_and_add(&mixed.halves[1], 1);
    return (void *)count;
}

static void halves(void)
{
    pthread_t other;
    void *count;
    pthread_create(&other, NULL, add_to_right, NULL);
    while (!ready) continue;
    for (int n = 0; n < 3000; n++) __sync_fetch_and_add(&mixed.pair, (unsigned __int128)1 << 64);
    is_done = 1;
    pthread_join(other, &count);
    CHECK(mixed.halves[0] == 3000 && mixed.halves[1] == (long)count);
}

int main(int count, char **arguments)
{
    const char *name = arguments[1];
    if (!strcmp(name, "right"))
        library(), hidden(), data(), execute();
    else if (!strcmp(name, "pages"))
        pages(atol(arguments[2]));
    else if (!strcmp(name, "generate"))
        generate(arguments[2]);
    else if (!strcmp(name, "dekker"))
        dekker();
    else if (!strcmp(name, "interlocks"))
        interlocks();
    else if (!strcmp(name, "halves"))
        halves();
    else if (!strcmp(name, "nowhere"))
        with_operand((void *)0x5008);
    else if (!strcmp(name, "inexact")) {
        /* Only a product that is rounded by itself is inexact. Then one is whose sum is. */
        double a = 1 + tiny, b = 1 - tiny;
        feenableexcept(FE_INEXACT);
        volatile double sum = __builtin_fma(a, b, -1);
        puts("the first is exact"), fflush(stdout);
        sum = __builtin_fma(sum, b, 1);
    } else if (!strcmp(name, "decimal")) {
        volatile _Decimal64 decimal = tiny * 0x1p29;
        CHECK(decimal == 0.5DD);
    } else if (!strcmp(name, "vector"))
        __asm__ volatile(".short 0xE700, 0x0000, 0x0044"); /* VZERO 0 */
    else if (!strcmp(name, "z13"))
        __asm__ volatile(".short 0xEC00, 0x0000, 0x0042"); /* LOCHI 0,0,0 */
    else if (!strcmp(name, "nonsense"))
        __asm__ volatile(".short 0xB500, 0");
    else
        return 99;
    return failures != 0;
}
