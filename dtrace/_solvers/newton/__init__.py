"""Outer loops that hand another solver a quadratic model, and check its answer by a pass."""
