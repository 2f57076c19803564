"""The namesakes of python-control's analysis functions."""
