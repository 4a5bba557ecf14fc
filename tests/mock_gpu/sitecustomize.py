"""With this folder on PYTHONPATH, every Python process has the mock devices, also those that a test starts."""

import mock_cuda  # noqa: F401
