"""Finding the signal in the data, from a trigger that may be poor."""
