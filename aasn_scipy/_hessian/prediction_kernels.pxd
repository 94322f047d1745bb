cimport cython
from libc.math cimport sqrt

@cython.locals(scale=double, missed=double, predicted=double, seen=double)
cpdef double prediction_error(const double[::1] old_x, const double[::1] new_x, const double[::1] old_gradient,
                              const double[::1] new_gradient, const double[::1] unheld, const double[::1] product,
                              double length, const double[::1] stiffness) noexcept
