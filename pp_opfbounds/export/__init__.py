"""Problems and relaxations as Pyomo models. Its modules need Pyomo, so import them late."""
