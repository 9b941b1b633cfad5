"""Every warning about a case. The solver knows only `adviser.Adviser`, which says each once."""
