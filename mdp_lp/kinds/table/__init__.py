"""Any finite Markov decision process, given by its transitions."""
