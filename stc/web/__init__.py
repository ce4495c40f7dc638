"""Viewing and proofreading in a browser. What a step does is in `stc.api.team`."""
