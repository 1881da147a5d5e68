"""The bad-channel dialog. `_review` starts Qt before it imports any module but `content`."""
