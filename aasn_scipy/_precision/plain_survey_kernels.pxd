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
cpdef void unscale(const double[:, ::1] scaled, const double[::1] roots, const int[::1] members,
                   const double[::1] diagonal, double[:, ::1] whole) noexcept
@cython.locals(count=Py_ssize_t, j=Py_ssize_t, k=Py_ssize_t, total=double)
cpdef void solve(const double[:, ::1] lower, const double[::1] roots, const int[::1] members,
                 const double[::1] gradient, double[::1] step, double[::1] product) noexcept
cpdef bint are_clearly_held(const double[::1] x, const double[::1] gradient, const double[::1] lower,
                            const double[::1] upper, const double[::1] stiffness, double gain) noexcept
