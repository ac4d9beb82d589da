"""Writes proof files. Every step is put to the checker first, so a file claims no more than it proves."""
