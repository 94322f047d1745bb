cimport cython

@cython.locals(taken="int[::1]", color=int, kept=Py_ssize_t, fits=bint)
cpdef int color_columns(const int[::1] indptr, const int[::1] indices, int[::1] waiting, int[::1] colors) except -1

cpdef void move_columns(const int[::1] columns, const double[::1] targets, double[::1] out) noexcept
cpdef void recover(const int[::1] indptr, const int[::1] indices, const int[::1] mirror, const int[::1] colors,
                   const int[::1] columns, const double[::1] steps, const double[::1] change,
                   double[::1] values) noexcept
