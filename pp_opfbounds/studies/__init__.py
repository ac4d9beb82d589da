"""Studies: many scenarios of one net, each certified by itself."""
