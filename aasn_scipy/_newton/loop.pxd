cimport cython
from aasn_scipy._core.box cimport Point
from aasn_scipy._model.step cimport Step
from aasn_scipy._newton.walk cimport Walk
from aasn_scipy._precision.objective cimport Objective
from aasn_scipy._verdict.stopping cimport Stopping

@cython.final
cdef class Newton:
    cdef Objective _objective
    cdef Walk _walk
    cdef Stopping _stopping
    cdef long _ladder_of
    cdef object _strategy, _settings, _verify, _rungs

    @cython.locals(step=Step)
    cdef _step(self)
