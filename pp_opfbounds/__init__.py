"""Proved bounds for AC optimal power flow."""

from pp_opfbounds.api.certify import certify
from pp_opfbounds.errors import InputError
from pp_opfbounds.results.certificate import Certificate

__all__ = ["Certificate", "InputError", "certify"]
