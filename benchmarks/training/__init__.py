"""Training a network on four workers, beside DistributedDataParallel and torchft."""
