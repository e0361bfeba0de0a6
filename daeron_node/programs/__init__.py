"""The exact finish: generators that ask questions, and see only the totals over all sites."""
