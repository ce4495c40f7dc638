"""Aligns stitched sections: from two pictures to their match, and from all matches to one volume."""
