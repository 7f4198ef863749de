"""The errors that reach a person as one message, with no traceback."""


class Failure(Exception):
    """Something went wrong at run time. Exit status 1."""


class BadInput(Failure):
    """The request cannot be carried out as written. Exit status 2."""


class NotFound(BadInput):
    """The flag or rollout that was named does not exist."""


class Forbidden(BadInput):
    """The request lies outside the flags and stores to which its sender is limited."""


class Conflict(BadInput):
    """The request does not fit the state that the flag or rollout is in."""
