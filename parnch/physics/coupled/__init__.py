"""The physics of several fields, and of one field with an activity or a misfit."""
