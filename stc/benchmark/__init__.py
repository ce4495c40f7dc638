"""The paper's study, the ablations and the benchmark."""
