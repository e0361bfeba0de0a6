"""What a site works out about its own rows before it joins."""
