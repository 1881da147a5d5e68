"""Private machinery that the packages share. Nothing here is public: it may change at any time."""
