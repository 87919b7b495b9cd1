"""Simulators, the probe and the demo. Serving never imports these."""
