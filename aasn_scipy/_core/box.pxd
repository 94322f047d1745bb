cimport cython
from aasn_scipy._core cimport box_kernels as kernels

@cython.final
cdef class Point:
    cdef public object x, gradient, unheld
    cdef public double value

@cython.final
cdef class Box:
    cdef readonly object lower, upper
    cdef readonly Py_ssize_t n
    cdef const double[::1] _lower, _upper
    cdef object _width, _fixed, _is_open

    cpdef unheld_part(self, x, gradient)
    cpdef unheld_gradient(self, Point point)
