cimport cython

cpdef void place_factor(const int[::1] indptr, const int[::1] rows, const int[::1] given_indptr,
                        const int[::1] given_rows, const double[::1] given, double[::1] work, double[::1] out) noexcept

cpdef void exchange_top(const int[::1] indptr, const int[::1] rows, double[::1] values, const int[::1] place,
                        double[:, ::1] dense, bint fill) noexcept

@cython.locals(start=Py_ssize_t, height=Py_ssize_t, place=Py_ssize_t)
cpdef Py_ssize_t invert_columns(const int[::1] indptr, const int[::1] rows, double[::1] values,
                                const unsigned char[::1] is_known, Py_ssize_t end,
                                double budget, double[::1] block, double[::1] work) noexcept

cdef void _gather(const int[::1] indptr, const int[::1] rows, const double[::1] values, Py_ssize_t start,
                  Py_ssize_t width, Py_ssize_t height, double[::1] block) noexcept nogil
cdef void _invert_column(double[::1] values, Py_ssize_t diagonal, Py_ssize_t place, Py_ssize_t height,
                         double[::1] block, double[::1] work) noexcept nogil
