"""Reading users' tables, and the auction bids."""
