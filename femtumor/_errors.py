"""The one exception that users see."""


class FemtumorError(Exception):
    """Bad input, or a run that cannot go on. The message names the cause and the mend."""
