"""Case files: their schema, formulas, schedules and the built-in cases."""
