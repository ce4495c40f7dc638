"""The stages that take a project from pixels to neurons, and the runner that the API and the jobs share."""
