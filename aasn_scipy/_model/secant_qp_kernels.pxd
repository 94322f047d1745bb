cimport cython
from aasn_scipy._model.secant_kernels cimport Pair

@cython.locals(pair=Pair, k=Py_ssize_t, count=Py_ssize_t, product=double, total=double)
cpdef double spoilt(list pairs, const double[::1] descent, const double[::1] direction, int[::1] clipped)
@cython.locals(pair=Pair, k=Py_ssize_t)
cpdef mark_moved(list pairs, unsigned char[::1] marks)
@cython.locals(pair=Pair, k=Py_ssize_t)
cpdef gather(list pairs, const int[::1] members, double[:, ::1] moves, double[:, ::1] changes)
cpdef void add_signs(double[:, ::1] system) noexcept
@cython.locals(total=double, length=double, before=double, slope=double)
cpdef bint newton(const double[:, ::1] rows, const double[:, ::1] bounds, double[:, ::1] system, double[:, ::1] state,
                  double[:, ::1] work, double tolerance)
@cython.locals(unclipped=double, linear=double, step=double, crossings=int)
cdef int _try(const double[:, ::1] rows, const double[:, ::1] bounds, const double[:, ::1] state, double length,
              const double[::1] miss, double[::1] trial) noexcept
@cython.locals(unclipped=double, step=double, sign=double, factor=double, slope=double)
cdef double _advance(const double[:, ::1] rows, const double[:, ::1] bounds, double[:, ::1] system,
                     double[:, ::1] state, double length) noexcept
@cython.locals(total=double)
cdef void _solve(const double[:, ::1] system, double[:, ::1] factor, const double[::1] right_side,
                 double[::1] out) noexcept
cdef void _add(double[::1] total, double factor, const double[::1] row) noexcept
@cython.locals(total=double)
cdef double _square(const double[::1] vector) noexcept
