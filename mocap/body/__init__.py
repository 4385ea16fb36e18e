"""The articulated body: its model, its fit to a take, and retargeting."""
