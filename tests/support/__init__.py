"""Tools that several test files share. Plants are in `tests.plants`, fixtures in conftest.py."""
