"""From a section to its neurons: plan, tile, solve and stitch. The API and the jobs share this."""
