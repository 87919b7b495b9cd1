"""Whole deployments on virtual time, through seeded faults. See docs/contributing/simulation.md."""
