"""Proved bounds for AC optimal power flow."""
