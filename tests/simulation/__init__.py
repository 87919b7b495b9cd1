"""Whole deployments on virtual time, through seeded faults. See docs/simulation.md."""
