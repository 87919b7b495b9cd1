"""When a provider's account fails: what state it is in, and whether a create may try another."""
