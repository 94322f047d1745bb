cimport cython

@cython.locals(factor=double, place=Py_ssize_t, k=Py_ssize_t)
cpdef void gram(const int[::1] row_starts, const int[::1] columns, const double[::1] entries,
                const double[::1] weights, const int[::1] column_starts, const int[::1] rows, const int[::1] places,
                const int[::1] indptr, const int[::1] indices, const int[::1] diagonal, const int[::1] mirror,
                double[::1] sums, double[::1] out) noexcept
