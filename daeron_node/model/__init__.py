"""What is fitted: design matrices, one family for each loss, penalties and metrics. It knows no protocol."""
