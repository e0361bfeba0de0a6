"""The programs that daeron is compared with. Start them through `python -m benchmarks.compare`."""
