name: stc-seg
display_name: stc
contributions:
  commands:
    - id: stc-seg.panel
      title: Segment and proofread
      python_name: stc.napari.panel:Panel
  widgets:
    - command: stc-seg.panel
      display_name: Segment and proofread
