"""Criteria that weigh bias against variance for one target."""
