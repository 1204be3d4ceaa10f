"""From any table of records to a `Fleet`: cells, roles, events and the fleet; see `stages.py`."""
