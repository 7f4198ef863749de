"""Senders: each delivers one message to one service, once."""
