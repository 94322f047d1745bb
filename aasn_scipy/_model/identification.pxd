cimport cython
from aasn_scipy._core.box cimport Box, Point

@cython.final
cdef class ActiveSets:
    cdef readonly Box box
    cdef readonly object x, reach, movable, onto_bounds

cpdef sqrt_rule(Box box, Point point, double band, double decrease)
cpdef ActiveSets identify(Box box, Point point, str rule, double band, double decrease)
