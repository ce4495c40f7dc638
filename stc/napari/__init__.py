"""The napari plugin. What it does is in `stc.cli.session`; here are only the widgets and layers."""
