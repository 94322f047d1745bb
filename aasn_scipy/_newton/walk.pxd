cimport cython
from aasn_scipy._core.box cimport Point
from aasn_scipy._model.step cimport Move, Step
from aasn_scipy._newton.iteration cimport Iteration
from aasn_scipy._newton.line_search cimport Backtracking, LineSearch
from aasn_scipy._precision.objective cimport Objective
from aasn_scipy._verdict.escape cimport EscapeWatch
from aasn_scipy._verdict.history cimport History

@cython.final
cdef class Walk:
    cdef readonly Point point
    cdef readonly long nit
    cdef readonly History history
    cdef readonly EscapeWatch escape
    cdef readonly Backtracking search
    cdef Objective _objective
    cdef Iteration _iteration
    cdef object _strategy, _settings, _on_iterate, _kind

    cpdef bint take(self, Step step, long most_trials, double least_gain=*, bint is_patient=*) except -1
    cpdef close_iteration(self)
    cdef _advance(self, Step step, Move move, double calls)
    cdef _require_an_iteration(self)
