# A U-Net, from dense labels or strokes. Its settings are under cnn.
name: cnn
