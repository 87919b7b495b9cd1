"""Rates, slots, budgets, usage and webhooks."""
