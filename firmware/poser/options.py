"""A group of named settings whose defaults are its class attributes."""


class Options:
    """Refuses unknown names and wrong types. The host tools also check each value's limits."""

    def __init__(self, **values: object) -> None:
        for name, value in values.items():
            default = getattr(type(self), name, None)
            if default is None or callable(default):
                raise ValueError("unknown setting " + name)
            if type(default) is float and type(value) is int:
                value = float(value)
            elif type(default) is tuple and isinstance(value, list):
                value = tuple(value)
            if type(value) is not type(default):
                raise ValueError("%s must be like %r, not %r" % (name, default, value))
            # A value equal to its default costs no heap.
            if value != default:
                setattr(self, name, value)
