# A multicut of the region graph, with learned costs.
name: stc
continuity: true # no boundary ends loosely
