cimport cython
from libc.math cimport INFINITY, sqrt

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
cpdef bint is_open(const double[::1] lower, const double[::1] upper) noexcept
cpdef void interior(const double[::1] x, const double[::1] lower, const double[::1] upper,
                    unsigned char[::1] out) noexcept
@cython.locals(has_below=bint, has_above=bint)
cpdef void unheld(const double[::1] x, const double[::1] gradient, const double[::1] lower, const double[::1] upper,
                  unsigned char[::1] out) noexcept
@cython.locals(largest=double)
cpdef double optimality(const double[::1] x, const double[::1] gradient, const double[::1] lower,
                        const double[::1] upper) noexcept
@cython.locals(on_lower=bint)
cpdef void sides(const double[::1] x, const double[::1] gradient, const double[::1] lower, const double[::1] upper,
                 signed char[::1] out) noexcept
cpdef void unbounded_part(const double[::1] way, const double[::1] lower, const double[::1] upper, double beyond,
                          double[::1] out) noexcept
@cython.locals(threshold=double, slight=Py_ssize_t, seen=Py_ssize_t)
cpdef bint has_mostly_slight_entries(const double[::1] vector, double share) noexcept
