"""Team synthesis: the problem, the network, the Riccati equations and the two forms."""
