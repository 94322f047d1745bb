cimport cython

@cython.locals(shortcut="int[::1]")
cpdef elimination_tree(const int[::1] indptr, const int[::1] indices, const int[::1] order, const int[::1] rank,
                       int[::1] parent)

@cython.locals(postorder="int[::1]", previous="int[::1]", merged="int[::1]")
cpdef column_counts(const int[::1] indptr, const int[::1] indices, const int[::1] order, const int[::1] rank,
                    const int[::1] parent, int[::1] counts)

@cython.locals(room="int[::1]")
cdef _postorder(const int[::1] parent, int[::1] out)

@cython.locals(seen="int[::1]")
cpdef factor_rows(const int[::1] indptr, const int[::1] indices, const int[::1] order, const int[::1] rank,
                  const int[::1] parent, int[::1] cursor, int[::1] rows)
