"""HEPData's tables, as they are submitted and as its site offers them."""
