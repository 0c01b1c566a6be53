"""The one exception that blames the input."""


class InputError(Exception):
    """Bad input or usage. The message is one line that names the input, the cause and the way out."""
