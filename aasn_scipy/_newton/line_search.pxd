cimport cython
from aasn_scipy._core.box cimport Point
from aasn_scipy._model.step cimport Move, Step
from aasn_scipy._precision.objective cimport Objective

@cython.final
cdef class Trial:
    cdef object x
    cdef double value, length, change, expected, wanted

cdef bint _share_a_parabola(Trial earlier, Trial trial) except -1

cdef class Backtracking:
    cdef readonly double obstacle
    cdef readonly bint is_smooth
    cdef Objective _objective
    cdef Point _point
    cdef Step _step
    cdef double _lowest, _noise
    cdef bint _met_abyss, _is_bent

    @cython.locals(length=double, trial=Trial, fallback=Trial, earlier=Trial, is_drowned=bint)
    cpdef Move run(self, long most_trials, double least_gain, bint is_patient)
    @cython.locals(expected=double, value=double)
    cdef Trial _evaluate(self, double length, double least_gain)
    cdef tuple _aim(self, double length)
    cdef bint _is_drowned(self, Trial trial) except -1
    cdef bint _is_rough(self, Trial earlier, Trial trial) except -1
    cdef Move _accept(self, Trial trial, bint by_gradients)
    cdef Move _completed(self, Move move)
    cdef bint _is_clear_decrease(self, Trial trial) except -1
    cdef double _shortening(self, Trial trial) except? -1

cdef class LineSearch(Backtracking):
    cdef Move _accept(self, Trial trial, bint by_gradients)
    cdef bint _is_clear_decrease(self, Trial trial) except -1
    cdef double _shortening(self, Trial trial) except? -1
