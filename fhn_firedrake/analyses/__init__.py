"""What users ask of a problem: its optimum, a simulation, a certificate, a comparison, MPC."""
