/* The PDEM for model B under the pulse, with weights fixed between jumps and two buffers. */
#include <string.h>

enum { NODES = 201, OUTPUTS = 21, STEPS = 5000 };

static inline void step(const double *restrict left, const double *restrict own, const double *restrict right,
                        const double *restrict p, double *restrict next) {
    for (int i = 1; i < NODES - 1; i++) next[i] = left[i] * p[i - 1] + own[i] * p[i] + right[i] * p[i + 1];
}

static void run(double alpha, const double *start, double *saved) {
    const double dx = 0.05, dt = 1e-4;
    _Alignas(64) double left[NODES], own[NODES], right[NODES], even[NODES], odd[NODES] = {0};
    memcpy(even, start, sizeof even);
    memcpy(saved, even, sizeof even);
    for (int output = 1; output < OUTPUTS; output++) {
        double drive = output > 4 && output <= 12 ? 0.5 : 0.0;
        for (int i = 0; i < NODES; i++) {
            double x = (i - NODES / 2) * dx, square = alpha * alpha;
            double spread = (square * x * x + alpha * x / 2 + 0.25) / 2 / (dx * dx);
            double speed = ((1 + 1.5 * square) * x - drive + 3 * alpha / 8) / (2 * dx);
            left[i] = dt * (spread - speed);
            own[i] = 1 + dt * (1 + square / 2 - 2 * spread);
            right[i] = dt * (spread + speed);
        }
        for (int n = 0; n < STEPS; n += 2) {
            step(left, own, right, even, odd);
            step(left, own, right, odd, even);
        }
        memcpy(saved + output * NODES, even, sizeof even);
    }
}

void run_all(int members, const double *alphas, const double *starts, double *saved) {
#pragma omp parallel for if (members > 1)
    for (int m = 0; m < members; m++) run(alphas[m], starts + m * NODES, saved + m * OUTPUTS * NODES);
}
