"""`SizeTest`: the paper's test, which is exact for independent, identical noise."""
