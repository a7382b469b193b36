/* Run kf.h on QEMU's MPS2 AN386, a Cortex-M4, and measure each step.
 *
 * A row of samples.bin is [seconds, y]. A row of answers.bin is [instructions, bytes of stack, state].
 * Under -icount, the emulator's clock moves by the same time for every instruction, so SysTick counts them.
 */
#include <stdint.h>
#include <stdio.h>

#include "kf.h"

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define SYSTICK ((volatile uint32_t *)0xE000E010) /* control, reload, value */
#define TICKS 0xFFFFFFu
#define PAINT 0xA5A5A5A5u
#define PAINTED 1024 /* words of stack */
#define TURNS 100000 /* of the loop that finds the ticks in an instruction */

extern kf_filter filter;
void start(void);
int step(float seconds, const float *y);
void _start(void);

static void reset(void)
{
    CPACR |= 0xFu << 20; /* switch the FPU on */
    __asm volatile("dsb; isb");
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*reset)(void);
} vectors = {0x20010000, reset};

int main(void)
{
    FILE *samples = fopen("samples.bin", "rb"), *answers = fopen("answers.bin", "wb");
    float row[1 + KF_CHANNELS];
    volatile uint32_t *stack;
    uint32_t turns = TURNS;

    SYSTICK[1] = TICKS;
    SYSTICK[0] = 5; /* on, at the processor's clock */
    uint32_t before = SYSTICK[2];
    __asm volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
    const float per_tick = 2.0f * TURNS / (float)((before - SYSTICK[2]) & TICKS);

    __asm volatile("mov %0, sp" : "=r"(stack));
    start();
    while (fread(row, sizeof row, 1, samples)) {
        int depth = PAINTED;
        for (int k = 1; k <= PAINTED; k++) stack[-k] = PAINT;
        before = SYSTICK[2];
        step(row[0], row + 1);
        const uint32_t ticks = (before - SYSTICK[2]) & TICKS;
        while (stack[-depth] == PAINT) depth--;
        const float costs[] = {(float)ticks * per_tick, 4.0f * (float)depth};
        fwrite(costs, sizeof costs, 1, answers);
        fwrite(filter.state, sizeof filter.state, 1, answers);
    }
    return fclose(answers);
}
