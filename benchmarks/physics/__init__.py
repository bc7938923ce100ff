"""Physics-informed nets and a noiseless regression, at equal CPU time."""
