"""The analysis of fields that hold each other. Only a case that has such fields imports it."""
