"""Many load situations on one net."""
