"""From pandapower nets and MATPOWER cases to a `Case`, and from results back to their indices."""
