/* A batch of driven double wells: Scharfetter-Gummel rates on even nodes, and SDIRK4 steps, 16 members at a time.
   It factorises once for each constant piece of the pulse, and checks nothing. */
#include <math.h>
#include <string.h>

enum { LANES = 16, NODES = 400, OUTPUTS = 21, STEPS = 3, STAGES = 5 }; /* STEPS between two outputs */

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef Lanes Masses[NODES];

static const double EDGE = 2.6, WAIT = 0.5, GAMMA = 0.25;
/* Stage i starts from the masses plus these multiples of the changes that the stages before it made. */
static const double TABLEAU[STAGES][STAGES - 1] = {
    {0}, {2}, {34. / 25, -4. / 25}, {371. / 340, -137. / 680, 15. / 136}, {25. / 6, -49. / 12, 125. / 4, -85. / 3}};

typedef struct {
    Masses forward, backward, inverse;
} Factors;

static double node(int i) { return EDGE * (2.0 * i / (NODES - 1) - 1); }

/* The LU factors of 1 - γhL. */
static void factorise(Lanes k, Lanes sigma, double drive, Factors *f) {
    const double dx = node(1) - node(0);
    const Lanes diffusion = sigma * sigma / 2, scale = GAMMA * WAIT / STEPS * diffusion / (dx * dx);
    Lanes left = {0}, carried = {0}; /* the rate to the left of this node, and the multiplier of its row */
    for (int i = 0; i < NODES; i++) {
        double x = node(i) + dx / 2;
        Lanes z = (k * x - x * x * x + drive) * dx / diffusion + 1e-9, back;
        for (int lane = 0; lane < LANES; lane++) back[lane] = z[lane] / expm1(z[lane]);
        double open = i < NODES - 1;
        Lanes right = open * scale * (back + z);
        f->forward[i] = carried;
        f->inverse[i] = 1 / (1 + right + left * (1 - carried));
        left = open * scale * back;
        f->backward[i] = left * f->inverse[i];
        carried = right * f->inverse[i];
    }
}

static inline __attribute__((always_inline)) void stage(const Factors *f, int s, Masses masses, Masses *changes) {
    Masses base, swept;
    Lanes running = {0};
    for (int i = 0; i < NODES; i++) {
        base[i] = masses[i];
        for (int j = 0; j < s; j++) base[i] += TABLEAU[s][j] * changes[j][i];
        swept[i] = running = base[i] + f->forward[i] * running;
    }
    for (int i = NODES - 1; i >= 0; i--) {
        running = swept[i] * f->inverse[i] + f->backward[i] * running;
        if (s == STAGES - 1) masses[i] = running;
        else changes[s][i] = running - base[i];
    }
}

static void save(Masses masses, int output, double *variances, double *densities) {
    Lanes total = {0}, first = {0}, second = {0};
    for (int i = 0; i < NODES; i++) {
        total += masses[i];
        first += node(i) * masses[i];
        second += node(i) * node(i) * masses[i];
    }
    Lanes variance = second / total - first * first / (total * total);
    for (int lane = 0; lane < LANES; lane++) {
        variances[lane * OUTPUTS + output] = variance[lane];
        for (int i = 0; densities && i < NODES; i++)
            densities[(lane * OUTPUTS + output) * NODES + i] = masses[i][lane] / total[lane] / (node(1) - node(0));
    }
}

static void run(const double *ks, const double *sigmas, double *variances, double *densities) {
    Lanes k, sigma;
    Factors factors;
    Masses masses, changes[STAGES - 1];
    memcpy(&k, ks, sizeof k);
    memcpy(&sigma, sigmas, sizeof sigma);
    for (int i = 0; i < NODES; i++) masses[i] = exp(-(node(i) + 1) * (node(i) + 1) / 0.08) + (Lanes){0};
    save(masses, 0, variances, densities);
    for (int output = 1; output < OUTPUTS; output++) {
        if (output == 1 || output == 5 || output == 13) factorise(k, sigma, output == 5 ? 0.5 : 0.0, &factors);
        for (int step = 0; step < STEPS; step++) {
#pragma GCC unroll 5
            for (int s = 0; s < STAGES; s++) stage(&factors, s, masses, changes);
        }
        save(masses, output, variances, densities);
    }
}

/* `members` is a multiple of LANES. `densities` may be null. */
void run_all(int members, const double *ks, const double *sigmas, double *variances, double *densities) {
#pragma omp parallel for
    for (int m = 0; m < members; m += LANES)
        run(ks + m, sigmas + m, variances + m * OUTPUTS, densities ? densities + m * OUTPUTS * NODES : 0);
}
