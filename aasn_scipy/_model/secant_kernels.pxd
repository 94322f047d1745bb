cimport cython
from libc.math cimport sqrt

@cython.final
cdef class Pair:
    cdef double[::1] move, change
    cdef double weight, inverse_curvature

    cpdef tuple measure(self, const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                        const double[::1] new_gradient)
    cpdef tuple cross(self, Pair other)
    cpdef void combine(self, double scale, double stretch, double share, Pair other) noexcept

@cython.locals(pair=Pair, k=Py_ssize_t, weight=double, curvature=double)
cpdef first_loop(list pairs, const int[::1] members, double least_curvature, double[::1] vector)
@cython.locals(pair=Pair, k=Py_ssize_t, weight=double)
cpdef second_loop(list pairs, const int[::1] members, double[::1] vector)
cdef double _add_then_dot(const int[::1] members, double[::1] vector, double weight, const double[::1] added,
                          const double[::1] other) noexcept
cdef double _dot_over(const int[::1] members, const double[::1] a, const double[::1] b) noexcept
@cython.locals(count=Py_ssize_t)
cpdef Py_ssize_t select(const double[::1] gradient, const unsigned char[::1] is_free, int[::1] members,
                        double[::1] vector) noexcept
@cython.locals(moved=double, seen=double, gone=double, kept=double, scale=double, modelled=double, inverse=double,
               rescaled=double)
cpdef void learn_diagonal(Pair pair, const double[::1] old_x, const double[::1] new_x, double[::1] diagonal,
                          double[::1] moves, double[::1] changes) noexcept
cpdef double trapezoid(const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                       const double[::1] new_gradient) noexcept
@cython.locals(scale=double, missed=double, predicted=double, seen=double)
cpdef double prediction_error(const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                              const double[::1] new_gradient, const double[::1] unheld, const double[::1] product,
                              double length, const double[::1] stiffness) noexcept
