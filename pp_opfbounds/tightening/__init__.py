"""Shrinking limits by minimising and maximising their quantities over a relaxation."""
