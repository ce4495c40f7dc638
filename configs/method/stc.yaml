# The published formulation with our additions.
name: stc
continuity: true # Eq. 7
