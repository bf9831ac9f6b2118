"""The error that commands report without a traceback."""


class InputError(Exception):
    """A mistake in a user's files or arguments. The message names the file, the place and the cure."""
