"""A model's parts, its folder and its formats. The shipped models lie beside this file."""
