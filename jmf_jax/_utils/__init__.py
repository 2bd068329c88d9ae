"""Arrays, precision, errors, limits and small linear algebra."""
