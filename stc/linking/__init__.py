"""From the pieces of single sections to neurons in 3D: evidence across sections, and one multicut."""
