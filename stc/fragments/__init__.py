"""From pixels to the graph and back: fragments, their statistics, their links, and their drawing."""
