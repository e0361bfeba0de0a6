"""The checks behind `daeron doctor`."""
