/* A bare real transform pair in Intel MKL, in place, through DFTI. For each line of its input it
 * does COUNT pairs, and prints their seconds.
 *
 *     mkl_pair float64|float32 COUNT N0 N1 [N2]
 */
#include <mkl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* On other processors than Intel's, MKL takes generic code, which would make the race unfair to it.
 * With this answer, MKL 2023 takes its AVX2 or AVX-512 code there too. */
int mkl_serv_intel_cpu_true(void) { return 1; }

static void check(MKL_LONG status)
{
    if (status) {
        fprintf(stderr, "%s\n", DftiErrorMessage(status));
        exit(1);
    }
}

int main(int argc, char **argv)
{
    int single = !strcmp(argv[1], "float32"), count = atoi(argv[2]), dimension = argc - 3;
    MKL_LONG n[3], real[4] = {0}, modes[4] = {0}, size = 1;
    for (int i = dimension - 1; i >= 0; i--) {
        n[i] = atol(argv[i + 3]);
        modes[i + 1] = size;
        real[i + 1] = i == dimension - 1 ? 1 : 2 * size;
        size *= i == dimension - 1 ? n[i] / 2 + 1 : n[i];
    }
    DFTI_DESCRIPTOR_HANDLE plans[2]; /* forward and backward */
    for (int back = 0; back < 2; back++) {
        DFTI_DESCRIPTOR_HANDLE plan;
        check(DftiCreateDescriptor(&plan, single ? DFTI_SINGLE : DFTI_DOUBLE, DFTI_REAL, dimension, n));
        check(DftiSetValue(plan, DFTI_CONJUGATE_EVEN_STORAGE, DFTI_COMPLEX_COMPLEX));
#if INTEL_MKL_VERSION >= 20260000
        check(DftiSetValue(plan, DFTI_FWD_STRIDES, real));
        check(DftiSetValue(plan, DFTI_BWD_STRIDES, modes));
#else
        check(DftiSetValue(plan, DFTI_INPUT_STRIDES, back ? modes : real));
        check(DftiSetValue(plan, DFTI_OUTPUT_STRIDES, back ? real : modes));
#endif
        check(DftiCommitDescriptor(plan));
        plans[back] = plan;
    }
    MKLVersion version;
    mkl_get_version(&version);
    if (!strstr(version.Processor, "AVX")) {
        fprintf(stderr, "This MKL runs its slow generic code here. Install mkl==2023.2.0 and its mkl-include.\n");
        return 1;
    }
    void *u = mkl_malloc(2 * size * (single ? 4 : 8), 64);

    for (char line[8]; fgets(line, sizeof line, stdin);) {
        double seconds = 0;
        for (int repeat = 0; repeat < count; repeat++) {
#pragma omp parallel for /* untimed, since the pair does not normalise */
            for (MKL_LONG i = 0; i < 2 * size; i++) {
                double value = (double)((i * 2654435761u) & 2047) / 1024 - 1;
                if (single)
                    ((float *)u)[i] = value;
                else
                    ((double *)u)[i] = value;
            }
            double start = dsecnd();
            check(DftiComputeForward(plans[0], u));
            check(DftiComputeBackward(plans[1], u));
            seconds += dsecnd() - start;
        }
        printf("%.9f\n", seconds);
        fflush(stdout);
    }
    return 0;
}
