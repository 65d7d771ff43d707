"""A sweep that holds what users read, at default settings, to a float64 reference.

``python -m tests.accuracy 0 199`` runs it. To look into one case::

    from tests.accuracy.calls import call_library
    from tests.accuracy.judge import judge
    from tests.accuracy.problems import draw
    from tests.accuracy.truth import find_truth

    problem = draw(17)            # x, y, M, a, b, reg, options
    truth = find_truth(problem)   # f, g, plan, outputs, floors, groups
    result = call_library(problem, differentiate="points").result
    print(judge(problem, truth))
"""
