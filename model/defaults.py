"""Default values that can be told apart from the same value when a caller gives it.

Signatures show the 2-D defaults, and a 3-D case has others. Each class here behaves as its plain base class, and only
`isinstance` tells that the caller stated nothing.
"""


class UnstatedNumber(float):
    """A float that is a default, which the case may overrule."""

    __slots__ = ()


class UnstatedName(str):
    """A string that is a default, which the case may overrule."""

    __slots__ = ()
