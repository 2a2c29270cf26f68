/* Inner steps of SVRG for the paper's model, one example each, as plain loops. */
#include <math.h>

#define MOST_OUTPUTS 32

static void probabilities(const float *restrict w, const float *restrict a, int d, int outputs,
                          float *restrict p) {
    float top = 0;
    for (int k = 0; k < outputs; k++) {
        float z = 0;
        for (int j = 0; j < d; j++) z += w[k * d + j] * a[j];
        p[k] = z;
        top = z > top ? z : top;
    }
    float total = expf(-top);
    for (int k = 0; k < outputs; k++) total += p[k] = expf(p[k] - top);
    for (int k = 0; k < outputs; k++) p[k] /= total;
}

void steps(float *restrict w, const float *restrict anchor, const float *restrict anchor_grad,
           const float *restrict x, const int *rows, int count, int d, int outputs, float eta) {
    float now[MOST_OUTPUTS], then[MOST_OUTPUTS];
    for (int t = 0; t < count; t++) {
        const float *a = x + (long)rows[t] * d;
        probabilities(w, a, d, outputs, now);
        probabilities(anchor, a, d, outputs, then);
        for (int k = 0; k < outputs; k++) {
            float change = now[k] - then[k];
            for (int j = 0; j < d; j++) w[k * d + j] -= eta * (change * a[j] + anchor_grad[k * d + j]);
        }
    }
}
