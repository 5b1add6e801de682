"""Turn a user's frame into pairs of successive observations. Start reading at `reshape.py`."""
