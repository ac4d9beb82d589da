"""Rows of edits to a net: the input that studies, schedules and `secure=` share."""
