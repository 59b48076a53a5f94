/* A job whose tasks each keep a pattern of their own in all 32 vector registers.
 *
 * With the argument "rally", two pairs of tasks post each other and wait, and then the job ends.
 * With "spin", three tasks look at their registers until the operator replies.
 *
 * It makes VS2's calls, since only those pass a CPU between partners. It is compiled with no
 * floating point and no library, so nothing but the assembly here touches these registers. */

enum { WAIT = 1, POST = 2, WTO = 35, ATTACH = 42, STIMER = 47, ESTAE = 60, WTOR = 240, YIELD = 241 };
enum { TASKS = 4, SPINNERS = 3, ROUNDS = 2000, HALVES = 2 * 32, STACK = 4096 };

#define SVC(number, a, b, c, d)                                                               \
    ({                                                                                        \
        register long r2 __asm__("2") = (long)(a), r3 __asm__("3") = (long)(b);               \
        register long r4 __asm__("4") = (long)(c), r5 __asm__("5") = (long)(d);               \
        __asm__ volatile("svc %4" : "+r"(r2) : "r"(r3), "r"(r4), "r"(r5), "i"(number) : "memory"); \
        r2;                                                                                   \
    })
#define SAY(text) SVC(WTO, text, sizeof text - 1, 0, 0)
#define FOR_Z13(code) ".machine push\n.machine z13\n" code "\n.machine pop"

static long stacks[TASKS][STACK / sizeof(long)];
static volatile int turns[TASKS], endings[TASKS], has_reply;
static volatile long looks[TASKS], faults;

/* What a half of a register is to hold. Task -1 stands for all zeros. */
static long pattern(long task, int half)
{
    return (task + 1) * 0x0101010101010100 + (task < 0 ? 0 : half);
}

static void fill(long task)
{
    long halves[HALVES];
    for (int half = 0; half < HALVES; half++)
        halves[half] = pattern(task, half);
    __asm__ volatile(FOR_Z13("vlm %%v0,%%v15,0(%0)\nvlm %%v16,%%v31,256(%0)") : : "a"(halves) : "memory");
}

static int holds(long task)
{
    long halves[HALVES];
    __asm__ volatile(FOR_Z13("vstm %%v0,%%v15,0(%0)\nvstm %%v16,%%v31,256(%0)") : : "a"(halves) : "memory");
    for (int half = 0; half < HALVES; half++)
        if (halves[half] != pattern(task, half))
            return 0;
    return 1;
}

/* A task must not begin with what another has left in the CPU. */
static void begin(long task)
{
    if (!holds(-1)) {
        faults = 1;
        SAY("a task has begun with registers that are not zero");
    }
    fill(task);
}

static void look(long task)
{
    if (!holds(task)) {
        faults = 1;
        SAY("a task's registers have changed");
        fill(task);
    }
    looks[task]++;
}

static int rally(long task)
{
    begin(task);
    for (int round = 0; round < ROUNDS && !faults; round++) {
        if (task % 2 == 0)
            SVC(POST, &turns[task + 1], 1, 0, 0);
        SVC(WAIT, &turns[task], 0, 0, 0);
        turns[task] = 0;
        look(task);
        if (task % 2 == 1)
            SVC(POST, &turns[task - 1], 1, 0, 0);
        /* This lets the other pair in, by way of the dispatcher. */
        if (round % 100 == 0)
            SVC(YIELD, 0, 0, 0, 0);
    }
    /* After a fault, the other of the pair may still be waiting. */
    if (faults)
        SVC(POST, &turns[task ^ 1], 1, 0, 0);
    return 0;
}

/* It is also its own recovery routine, which is given the abend's code. */
static int spin(long task, long abend)
{
    SVC(ESTAE, spin, task, stacks[task + 1], 0);
    begin(task);
    if (abend == 0x0F3)
        SAY("a task goes on after 0F3");
    while (!has_reply)
        look(task);
    look(task);
    return 0;
}

int _start(int argc, char **argv)
{
    int is_rally = argv[1][0] == 'r';
    int count = is_rally ? TASKS : SPINNERS;
    char reply[8];

    begin(TASKS);
    for (long task = 0; task < count; task++)
        SVC(ATTACH, is_rally ? (void *)rally : (void *)spin, task, stacks[task + 1], &endings[task]);
    if (!is_rally) {
        for (int task = 0; task < count; task++)
            while (looks[task] == 0)
                SVC(STIMER, 1000, 0, 0, 0);
        SVC(WTOR, "all are spinning", 16, reply, sizeof reply);
        has_reply = 1;
    }
    for (int task = 0; task < count; task++)
        if (SVC(WAIT, &endings[task], 0, 0, 0) != 0)
            return 2;
    return faults || !holds(TASKS);
}
