# The published formulation.
name: paper
continuity: true # Eq. 7
