"""Case files: their schema, formulas, schedules, variations and the built-in cases."""
