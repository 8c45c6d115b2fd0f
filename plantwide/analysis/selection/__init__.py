"""Choosing controlled variables c = H y from measurements (Yelchuru's thesis, NTNU, 2012)."""
