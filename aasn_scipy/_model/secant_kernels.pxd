cimport cython
from libc.math cimport exp, log, sqrt

@cython.final
cdef class Pair:
    cdef readonly double[::1] move, change
    cdef double curvature, inverse_curvature, weight
    cdef bint is_new

    cpdef tuple measure(self, const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                        const double[::1] new_gradient)
    cpdef tuple cross(self, Pair other)
    cpdef void combine(self, double scale, double stretch, double share, Pair other) noexcept

@cython.final
cdef class FreeSet:
    cdef double[::1] mask
    cdef int[::1] members, changed
    cdef Py_ssize_t count
    cdef bint picks

    @cython.locals(pair=Pair, k=Py_ssize_t, count=Py_ssize_t, changes=Py_ssize_t)
    cpdef bint select(self, const unsigned char[::1] free, double few, list pairs)
    @cython.locals(pair=Pair, k=Py_ssize_t, weight=double)
    cpdef first_loop(self, list pairs, double most_lost, const double[::1] gradient, double[::1] vector)
    @cython.locals(pair=Pair, k=Py_ssize_t, weight=double)
    cpdef second_loop(self, list pairs, double[::1] vector)
    cdef double _add_then_dot(self, double[::1] vector, double weight, const double[::1] added,
                              const double[::1] other) noexcept

cdef double _masked_curvature(Pair pair, const double[::1] mask) noexcept
cdef double _signed_curvature(Pair pair, const int[::1] indices, const double[::1] mask) noexcept
@cython.locals(moved=double, seen=double, gone=double, kept=double, scale=double, modelled=double, inverse=double,
               rescaled=double)
cpdef void learn_diagonal(Pair pair, const double[::1] old_x, const double[::1] new_x, double[::1] diagonal,
                          double[::1] moves, double[::1] changes) noexcept
@cython.locals(share=double, ratio=double, near=double)
cpdef void pull_diagonal(double[::1] diagonal, const double[::1] moves, const double[::1] changes,
                         double scatter, double quiet) noexcept
cpdef double trapezoid(const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                       const double[::1] new_gradient) noexcept
@cython.locals(scale=double, missed=double, predicted=double, seen=double)
cpdef double prediction_error(const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                              const double[::1] new_gradient, const double[::1] unheld, const double[::1] product,
                              double length, const double[::1] stiffness) noexcept
@cython.locals(pair=Pair, k=Py_ssize_t, least=double, total=double, seen=double)
cpdef double softest(list pairs, const double[::1] diagonal)
@cython.locals(count=Py_ssize_t, seen=Py_ssize_t, stride=Py_ssize_t, taken=Py_ssize_t, total=double, change=double)
cpdef void follow_the_moved(double[::1] diagonal, double[::1] before, double[::1] moves, double[::1] changes,
                            Py_ssize_t sample) noexcept
@cython.locals(landed=double, slope=double)
cpdef double project(const double[::1] x, const double[::1] step, const double[::1] lower, const double[::1] upper,
                     const double[::1] gradient, double[::1] target, double[::1] direction) noexcept
