cimport cython
from aasn_scipy._calls.calls cimport Calls
from aasn_scipy._core.box cimport Box, Point

@cython.final
cdef class Precision:
    cdef readonly object relative, measured
    cdef readonly double measured_noise, earlier_decrease, value
    cdef Calls _calls
    cdef Box _box
    cdef double _gradient_epsilon, _terms, _first_value, _measured_at, _in_sight
    cdef object _step, _sizes, _x, _curvatures, _scale, _squares

    cpdef double value_error(self, double value) except? -1
    cpdef double noise(self, double value) except? -1
    cpdef move_to(self, Point point)
