"""The napari plugin. What it does is in `stc.api.session`; here are only the widgets and layers."""
