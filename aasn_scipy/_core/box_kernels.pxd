cimport cython
from libc.math cimport sqrt

@cython.locals(clipped=double)
cpdef bint displace(const double[::1] x, double length, const double[::1] direction, const double[::1] lower,
                    const double[::1] upper, double[::1] out) noexcept
@cython.locals(target=double)
cpdef void land(const double[::1] x, const double[::1] step, const double[::1] lower, const double[::1] upper,
                double[::1] out) noexcept
@cython.locals(slope=double, below=double, above=double, room=double)
cpdef void unheld_part(const double[::1] x, const double[::1] gradient, const double[::1] lower,
                       const double[::1] upper, double[::1] out) noexcept
@cython.locals(largest=double)
cpdef double largest_magnitude(const double[::1] vector) noexcept
@cython.locals(largest=double)
cpdef double largest_ratio(const double[::1] vector, const double[::1] scale) noexcept
@cython.locals(ahead=double, behind=double, target=double)
cpdef void offset(const double[::1] x, const double[::1] steps, const double[::1] lower, const double[::1] upper,
                  double[::1] out) noexcept
cpdef double weighted_square(const double[::1] vector, const double[::1] stiffness) noexcept
@cython.locals(slope=double, below=double, above=double, room=double)
cpdef void room_downhill(const double[::1] x, const double[::1] gradient, const double[::1] lower,
                         const double[::1] upper, double[::1] out) noexcept
