"""Sharp plans: those near a permutation, or nearly in blocks, whose small entries the marginals do not reveal.

``diagnosis`` finds them. ``newton`` polishes their potentials on the equations of ``cuts``, one for each edge of
the ``tree`` of strongest links, and ``derivatives`` differentiates the same equations. ``light_points`` settles
the points that hold too little mass for the marginals to show their error.
"""
