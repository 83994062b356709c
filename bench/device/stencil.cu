// The PDEM for model B under the pulse, as in ../stencil.c. A block runs one member, and each of its
// NODES threads holds one node and its weights in registers. Neighbours are read from shared memory.
enum { NODES = 201, OUTPUTS = 21, STEPS = 5000 };

extern "C" __global__ void pdem(const double *alphas, const double *starts, double *saved) {
    // Node i is at i + 1, between two ghost cells. A step reads one buffer and the next writes the
    // other, so one barrier for each step is enough.
    __shared__ double even[NODES + 2], odd[NODES + 2];
    const int i = threadIdx.x;
    const unsigned long long member = blockIdx.x;
    const double dx = 0.05, dt = 1e-4, alpha = alphas[member], square = alpha * alpha, x = (i - NODES / 2) * dx;
    const double span = i == 0 || i == NODES - 1 ? 0.0 : dt;  // p stays zero at the edges
    const double spread = (square * x * x + alpha * x / 2 + 0.25) / 2 / (dx * dx);

    double p = starts[member * NODES + i];
    saved += member * OUTPUTS * NODES + i;
    saved[0] = p;
    if (i == 0) even[0] = odd[0] = even[NODES + 1] = odd[NODES + 1] = 0.0;
    for (int output = 1; output < OUTPUTS; output++) {
        const double drive = output > 4 && output <= 12 ? 0.5 : 0.0;
        const double speed = ((1 + 1.5 * square) * x - drive + 3 * alpha / 8) / (2 * dx);
        const double left = span * (spread - speed), right = span * (spread + speed);
        const double own = 1 + span * (1 + square / 2 - 2 * spread);
        for (int n = 0; n < STEPS; n += 2) {
            even[i + 1] = p;
            __syncthreads();
            p = own * p + left * even[i] + right * even[i + 2];
            odd[i + 1] = p;
            __syncthreads();
            p = own * p + left * odd[i] + right * odd[i + 2];
        }
        saved[output * NODES] = p;
    }
}
