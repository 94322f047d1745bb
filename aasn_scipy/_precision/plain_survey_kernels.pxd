cimport cython
from libc.math cimport sqrt

@cython.locals(count=Py_ssize_t, i=Py_ssize_t, k=Py_ssize_t)
cpdef bint lay_out(const double[::1] x, const double[::1] gradient, const double[::1] lower, const double[::1] upper,
                   const double[::1] lengths, const double[::1] weights, const int[::1] members,
                   double[:, ::1] points) noexcept
@cython.locals(count=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, k=Py_ssize_t, move=double, miss=double, terms=double,
               term=double, worst=double)
cpdef double assemble(const double[::1] x, const double[:, ::1] points, const double[:, ::1] changes,
                      const int[::1] members, double low, double high, double[:, ::1] scaled, double[::1] roots)
