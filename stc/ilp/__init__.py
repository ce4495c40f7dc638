"""The integer program that labels each face interior or membrane."""
