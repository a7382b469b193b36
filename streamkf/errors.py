"""The errors that streamkf raises on purpose."""


class InputError(ValueError):
    """An argument, file, message or setting is unusable. The text names it, what was expected and what came."""


class SavedStateError(InputError):
    """Saved bytes are damaged, are not a saved filter, or come from a newer release."""
