"""Kinds of note on a record that some views of it leave out."""


class ChoiceNote(str):
    """A note that depends on how the columns were chosen, which `inspect` has yet to find out."""


class FaultNote(ChoiceNote):
    """A note on a fault that was left in place. It is out of date once the fault has been set aside."""
