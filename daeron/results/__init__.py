"""What a job leaves behind, read and put into words: its model and its logs."""
