"""Tools that measure daeron: the simulator, studies, the paper's experiments and the true gap."""
