"""How reductions over a cost are computed. A backend knows no solver."""
