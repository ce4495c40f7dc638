# CSV files and figures in the logs/ folder of the output.
backend: csv
