"""What no amount of data from a problem's experiments could determine."""
