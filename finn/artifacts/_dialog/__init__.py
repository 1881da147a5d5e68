"""The bad-channel dialog. Call `application.start` before importing the modules that use Qt."""
