/* A bare FFTW-MPI real transform pair with transposed output. Prints the seconds of each repeat.
 *
 *     mpirun -n P fftw_pair REPEATS N0 N1 [N2]
 */
#include <fftw3-mpi.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    MPI_Init(&argc, &argv);
    fftw_mpi_init();
    MPI_Comm comm = MPI_COMM_WORLD;
    int rank, repeats = atoi(argv[1]), dimension = argc - 2;
    MPI_Comm_rank(comm, &rank);

    ptrdiff_t n[3], half[3], rows, row_start, columns, column_start;
    for (int i = 0; i < dimension; i++)
        n[i] = half[i] = atol(argv[i + 2]);
    half[dimension - 1] = n[dimension - 1] / 2 + 1;
    ptrdiff_t size = fftw_mpi_local_size_transposed(dimension, half, comm, &rows, &row_start,
                                                    &columns, &column_start);
    double *u = fftw_alloc_real(2 * size);
    fftw_complex *u_hat = fftw_alloc_complex(size);
    fftw_plan forward = fftw_mpi_plan_dft_r2c(dimension, n, u, u_hat, comm,
                                              FFTW_MEASURE | FFTW_MPI_TRANSPOSED_OUT);
    fftw_plan backward = fftw_mpi_plan_dft_c2r(dimension, n, u_hat, u, comm,
                                               FFTW_MEASURE | FFTW_MPI_TRANSPOSED_IN);

    for (int repeat = 0; repeat < repeats; repeat++) {
        for (ptrdiff_t i = 0; i < 2 * size; i++) /* untimed, since the pair does not normalise */
            u[i] = (double)((i * 2654435761u) % 2001) / 1000 - 1;
        MPI_Barrier(comm);
        double start = MPI_Wtime();
        fftw_execute(forward);
        fftw_execute(backward);
        MPI_Barrier(comm);
        if (rank == 0)
            printf("%.9f\n", MPI_Wtime() - start);
    }
    MPI_Finalize();
    return 0;
}
