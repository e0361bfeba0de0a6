"""What a program may ask of the sites: one file for each question, with an answer that adds."""
