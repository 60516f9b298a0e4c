"""Solve McKean-Vlasov SDEs to a tolerance."""
