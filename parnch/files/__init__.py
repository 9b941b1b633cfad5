"""Files of distributed arrays, written safely. Nothing here knows a case or a run directory."""
