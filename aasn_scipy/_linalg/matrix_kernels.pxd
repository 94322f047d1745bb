cimport cython
from libc.math cimport sqrt

cpdef double dot(const double[::1] a, const double[::1] b) noexcept
cpdef void multiply(const int[::1] indptr, const int[::1] indices, const double[::1] values,
                    const double[::1] vector, double[::1] out) noexcept
@cython.locals(total=double)
cpdef void multiply_magnitudes(const int[::1] indptr, const int[::1] indices, const double[::1] values,
                               const double[::1] vector, double[::1] out) noexcept
@cython.locals(count=long, k=Py_ssize_t)
cpdef bint number_diagonals(const int[::1] indptr, const int[::1] indices, const int[::1] diagonal, long most,
                            int[::1] slots) noexcept
@cython.locals(k=Py_ssize_t)
cpdef void fill_diagonals(const int[::1] indptr, const int[::1] indices, const int[::1] diagonal,
                          const double[::1] values, const int[::1] slots, double[:, ::1] out) noexcept
cpdef void add_at(const int[::1] positions, const double[::1] extra, double[::1] values) noexcept
@cython.locals(total=double, largest=double)
cpdef void stiffness(const int[::1] indptr, const int[::1] indices, const int[::1] diagonal, const double[::1] values,
                     const double[::1] size, double[::1] inverse, double[::1] out) noexcept
cpdef bint find_mirrors(const int[::1] indptr, const int[::1] indices, int[::1] cursor, int[::1] mirror,
                        int[::1] diagonal) noexcept
cpdef bint add_rows(const int[::1] indptr, const int[::1] indices, double[::1] values, const int[::1] given_indptr,
                    const int[::1] given_indices, const double[::1] given_values, int[::1] position) noexcept
@cython.locals(above=bint, below=bint)
cpdef void symmetrise(const int[::1] mirror, double[::1] values) noexcept
@cython.locals(entry=double, other=double, overlap=double)
cpdef double gather_symmetric(const int[::1] source, const int[::1] mirrored, const double[::1] given,
                              double[::1] out) noexcept
@cython.locals(count=long)
cpdef long select_block(const int[::1] indptr, const int[::1] indices, const int[::1] members, const int[::1] place,
                        int[::1] block_indptr, int[::1] block_indices, int[::1] source) noexcept
cpdef void add_neighbours(const int[::1] indptr, const int[::1] indices, const unsigned char[::1] chosen,
                          unsigned char[::1] out) noexcept
@cython.locals(total=double)
cpdef void scale_block(const int[::1] indptr, const int[::1] indices, const int[::1] source,
                       const double[::1] values, const double[::1] scale, double[::1] out,
                       double[::1] row_sums) noexcept
