"""Small operations on arrays that several parts share."""
