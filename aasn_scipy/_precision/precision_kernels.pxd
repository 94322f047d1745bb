cimport cython
from libc.math cimport sqrt

cpdef void fade(double[::1] memory, double factor, const double[::1] x, const double[::1] floor,
                const double[::1] ceiling) noexcept
@cython.locals(size=double)
cpdef void combine(const double[::1] x, const double[::1] memory, double memory_share, const double[::1] natural,
                   const double[::1] width, double least_share, double[::1] out) noexcept
@cython.locals(total=double)
cpdef double known_squares(const double[::1] curvatures, const double[::1] x) noexcept
cpdef void scale(double magnitude, const double[::1] curvatures, const double[::1] size, double least_share,
                 double[::1] out) noexcept
