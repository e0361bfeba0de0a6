"""Whether daeron's default settings reach the optimum, judged by independent solvers."""
