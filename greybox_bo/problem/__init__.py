"""The declaration and its checks, white-box evaluation, and sensitivities."""
