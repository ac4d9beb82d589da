"""Results in the user's terms: the certificate, the tables, and pictures of them."""
