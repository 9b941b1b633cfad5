"""Case files: their schema, formulas, schedules, derived results, variations and built-in cases."""
