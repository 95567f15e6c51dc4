"""What the step control remembers, in a form that both Python and compiled code can change in place."""

from ctypes import Structure, c_double, c_int64


class StepState(Structure):
    """The time, step and order of a run, and how its Newton iterations are going. Times are in s.

    `step_control.new_step_state` makes one. Kernels take it by reference, and see it as a NumPy record. It is a ctypes
    structure because FEM's loop is in Python, which takes over a microsecond to read a record's field or to pass one.
    """

    _fields_ = (
        ("first_step", c_double),  # the step that follows a restart
        ("max_order", c_int64),
        ("worthwhile_gain", c_double),  # the factor in step length that pays for a new factorisation
        # Checkpoints store the next five under their names.
        ("time", c_double),
        ("step", c_double),
        ("order", c_int64),
        ("steps", c_int64),  # how many have been accepted
        ("equal_steps", c_int64),  # how many of those in a row had the present length
        ("attempts", c_int64),  # how many steps have been proposed
        ("factor", c_double),  # by which the next proposal changes the step
        ("c", c_double),  # the proposed step solves y = base + c f(y)
        ("factorised_c", c_double),  # the c of the factorisation in use, or 0 if there is none
        ("failures", c_int64),  # how many times Newton has failed since the last accepted step
        ("newton_rate", c_double),  # the factor by which each iteration is expected to shrink the error
        ("newton_change", c_double),  # how far the last iteration moved the state
    )
