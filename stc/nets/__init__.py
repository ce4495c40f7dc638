"""From a raw section to a membrane map."""
