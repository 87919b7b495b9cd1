"""What an adapter is made of: routes, the call, outcomes and the white label."""
