"""An epoch's record, how it is scored and stored, and the figures and sentences that follow from records."""
