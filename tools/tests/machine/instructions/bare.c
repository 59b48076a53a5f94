/* A job for VS2's calls, with no C library. It returns 0 if fences and multiply-and-add keep its registers and give
   right results. With an argument it takes longer. */

static volatile double tiny = 0x1p-30;

static int is_right(long turn)
{
    double scale = turn;
    __sync_synchronize();
    return __builtin_fma((1 + tiny) * scale, 1 - tiny, -scale) == -0x1p-60 * scale;
}

static int (*volatile check)(long) = is_right;

int _start(long count)
{
    long turns = count > 1 ? 60000 : 100;
    for (long turn = 0; turn < turns; turn++)
        if (!check(turn % 1000)) return 1;
    return 0;
}
