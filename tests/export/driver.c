/* Run kf.h over standard input. A row is [restart, seconds, y, u], and its answer [used, state, std, outlier]. */
#include <stdio.h>

#include "kf.h"

static void put(kf_real value) { fwrite(&value, sizeof value, 1, stdout); }

int main(void)
{
    static kf_filter f;
    kf_real row[2 + KF_CHANNELS + KF_INPUTS];
    const kf_real *u = KF_INPUTS ? row + 2 + KF_CHANNELS : NULL;
    kf_init(&f);
    while (fread(row, sizeof row, 1, stdin)) {
        const kf_real *y = KF_CHANNELS == 1 && isnan(row[2]) ? NULL : row + 2;
        if (row[0] > 0) kf_restart(&f);
        put((kf_real)(isnan(row[1]) ? kf_step(&f, y, u) : kf_step_after(&f, row[1], y, u)));
        for (int i = 0; i < KF_STATES; i++) put(f.state[i]);
        for (int i = 0; i < KF_STATES; i++) put(f.std[i]);
        for (int j = 0; j < KF_CHANNELS; j++) put((kf_real)f.outlier[j]);
    }
    return 0;
}
