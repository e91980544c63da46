"""The simulated air: true channels and clocks, band by band or as one continuous span."""
