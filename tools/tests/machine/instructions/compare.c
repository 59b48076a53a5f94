/* Runs each instruction of compare.s on edge and random operands, and prints a digest of what it did to the
   registers, the condition code, the floating-point control register (FPC) and storage.

   compare             prints each mnemonic with its digest
   compare -n 5000     does so with more operands for each form
   compare madbr ar    tries only those
   compare -v madbr    prints every trial too, to find where two machines differ */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

__asm__(".include \"tools/tests/machine/instructions/compare.s\"");

/* What `try_form` loads before an instruction, and stores after it. */
struct state {
    uint64_t general[6];  /* registers 0 to 5 */
    uint64_t floating[6]; /* registers 0, 2, 4, 6, 1 and 3 */
    uint32_t control, condition;
    uint64_t storage[8]; /* register 6 addresses the first half, and register 7 the second */
} __attribute__((aligned(16)));

/* An instruction with its masks and immediate values. `operands` is a letter: see `fill`. */
struct form {
    const char *mnemonic, *text;
    void (*code)(void);
    long operands;
};

/* Added to the letter, it keeps both operands from being NaNs. Hercules 3.13 gives back the wrong one of two. */
#define ONE_NAN 0x100

extern const struct form forms[], forms_end[];
void try_form(struct state *state, void (*code)(void));

typedef unsigned __int128 wide;
#define COUNT(array) (sizeof(array) / sizeof *(array))

static uint64_t seed;

static uint64_t any(void)
{
    seed = seed * 6364136223846793005 + 1442695040888963407;
    return seed ^ seed >> 32;
}

static unsigned below(unsigned limit) { return (any() >> 32) * limit >> 32; }

/* Half are at or beside the limits of a byte, a halfword, a word or a doubleword. */
static uint64_t integer(void)
{
    static const uint64_t edges[] = {0, 0, 0x80, 0x8000, 0x10000, 0x80000000, 1ul << 32, 1ul << 63,
                                     0xFFFFFFFF80000000, 0x8000000080000000, 0x7FFFFFFF00000000};
    switch (below(4)) {
    case 0: return any();
    case 1: return (int64_t)any() >> below(64);
    default: return edges[below(COUNT(edges))] + below(3) - 1;
    }
}

/* A binary floating-point number with fields of these widths, at the left of 128 bits. Zeros, infinities, NaNs, tiny
   numbers, halves, and the limits of the integers and of the shorter formats are all frequent. */
static wide binary(int exponent_bits, int fraction_bits)
{
    static const short powers[] = {-1075, -1074, -1023, -1022, -150, -149, -127, -126, -2, -1, -1, 0,  0,   1,   1,
                                   2,     23,    24,    30,    31,   32,   52,   53,   62, 63, 64, 127, 128, 1023, 1024};
    int top = (1 << exponent_bits) - 1, bias = top / 2, exponent;
    switch (below(8)) {
    case 0: exponent = below(2) ? 0 : top; break;
    case 1: exponent = below(2) ? below(3) : top - 1 - below(2); break;
    case 2: exponent = below(top); break;
    case 3: exponent = bias + below(8); break;
    default: exponent = bias + powers[below(COUNT(powers))];
    }
    if (exponent < 0 || exponent > top) exponent = bias;

    wide fraction = any();
    fraction = fraction << 64 | any();
    switch (below(6)) {
    case 0: fraction = 0; break;
    case 1: fraction = ~(wide)0; break;
    case 2: fraction &= (wide)7 << 125; break;
    case 3: fraction = (wide)1 << (127 - below(fraction_bits)); break;
    }
    wide sign_and_exponent = below(2) << exponent_bits | exponent;
    return sign_and_exponent << (127 - exponent_bits) | fraction >> (1 + exponent_bits);
}

/* A decimal floating-point number of 64 or 128 bits, likewise. Any bits at all are a valid one. */
static wide decimal(int is_extended)
{
    static const uint8_t specials[] = {0x78, 0x7C, 0x7E, 0x00, 0x77};
    int digits_bits = is_extended ? 110 : 50, unused = is_extended ? 0 : 64;
    wide digits = any();
    digits = (digits << 64 | any()) >> (128 - digits_bits) >> below(digits_bits);
    if (below(4) == 0) digits = below(2) ? 0 : below(8) << 4 | 5;
    wide head = is_extended ? 0x8820 : 0x88E; /* an exponent of zero */
    wide number = ((head + below(24) - 8 - 4 * below(2)) << digits_bits | digits) << unused;
    if (below(5) == 0) number = number << 8 >> 8 | (wide)specials[below(COUNT(specials))] << 120;
    return number | (wide)below(2) << 127;
}

static wide number(int operands)
{
    switch (operands) {
    case 'e': return binary(8, 23);
    case 'd': return binary(11, 52);
    case 'x': return binary(15, 112);
    default: return decimal(operands == 'T');
    }
}

/* Chooses the operands: i integers; s strings; p packed decimal; e, d and x short, long and extended binary floating
   point; t and T long and extended decimal floating point. */
static void fill(struct state *state, int operands, int has_one_nan)
{
    *state = (struct state){.condition = below(4) << 28};
    for (int n = 2; n < 6; n++) state->general[n] = integer();
    if (below(8) == 0) state->general[4] = state->general[2];
    if (operands == 'i') {
        state->floating[0] = any();
        state->storage[0] = below(4) ? integer() : state->general[2] << 32 * below(2);
        state->storage[1] = below(2) ? any() : state->general[3];
        state->storage[4] = below(4) ? integer() : state->storage[0];
    } else if (operands == 's') {
        for (int n = 0; n < 3; n++) state->storage[n] = any() & 0x8181818181818181;
        for (int n = 0; n < 3; n++) state->storage[4 + n] = state->storage[n] ^ (below(3) ? 0 : 0x100);
    } else if (operands == 'p') {
        uint64_t digits = (any() & 0x7777777777777777) >> 4 * below(16);
        state->storage[1] = digits << 4 | (10 + below(6));
    } else {
        for (int n = 0; n < 6; n += 2) {
            wide value = number(operands);
            state->floating[n] = value >> 64;
            state->floating[n + 1] = value;
        }
        if (below(8) == 0) memcpy(&state->floating[2], &state->floating[0], 16);
        /* With the first bit of its exponent off, a number is no NaN. */
        if (has_one_nan && state->floating[0] << 1 >> 56 == 0xFF && state->floating[2] << 1 >> 56 == 0xFF)
            state->floating[below(2) * 2] ^= 1ul << 62;
        state->storage[0] = state->floating[2];
        /* IEEE's rounding modes, binary and decimal, and sometimes flags that are on already. */
        state->control = below(2) * below(4) | below(8) << 4;
        if (below(8) == 0) state->control |= below(32) << 19;
    }
}

static void show(const struct state *state)
{
    printf(" r");
    for (int n = 0; n < 6; n++) printf(" %lx", state->general[n]);
    printf(" f");
    for (int n = 0; n < 6; n++) printf(" %016lx", state->floating[n]);
    printf(" fpc %08x cc %x m", state->control, state->condition >> 28);
    for (int n = 0; n < 8; n++) printf(" %lx", state->storage[n]);
}

static uint64_t digest_of(const struct form *form, int trials, int is_verbose)
{
    uint64_t digest = 0;
    seed = 1974;
    for (const char *letter = form->text; *letter; letter++) seed = seed * 31 + *letter;
    for (int trial = 0; trial < trials; trial++) {
        union { struct state state; uint64_t words[sizeof(struct state) / 8]; } it = {};
        fill(&it.state, form->operands & ~ONE_NAN, form->operands & ONE_NAN);
        if (is_verbose) printf("%s |", form->text), show(&it.state), printf(" |");
        try_form(&it.state, form->code);
        if (is_verbose) show(&it.state), printf("\n");
        for (unsigned n = 0; n < 21; n++) digest = (digest ^ digest >> 32 ^ it.words[n]) * 0x9E3779B97F4A7C15;
    }
    return digest;
}

int main(int count, char **arguments)
{
    int trials = 100;
    if (count > 2 && !strcmp(arguments[1], "-n")) trials = atoi(arguments[2]), count -= 2, arguments += 2;
    int is_verbose = count > 1 && !strcmp(arguments[1], "-v");
    count -= is_verbose, arguments += is_verbose;

    uint64_t digest = 0;
    for (const struct form *form = forms; form < forms_end; form++) {
        int is_wanted = count == 1;
        for (int n = 1; n < count; n++) is_wanted |= !strcmp(arguments[n], form->mnemonic);
        if (!is_wanted) continue;
        digest = digest * 31 + digest_of(form, trials, is_verbose);
        if (form + 1 == forms_end || strcmp(form[1].mnemonic, form->mnemonic)) {
            printf("%s=%08lx\n", form->mnemonic, digest >> 32);
            digest = 0;
        }
    }
    return 0;
}
