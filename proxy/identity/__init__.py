"""Who is calling: keys, JWTs, browser tokens and seals."""
