"""What `Approximation` does with a user's method that breaks its contract."""

import pytest
import torch
from support import attraction, cloud

import torchmv as mv


def field_by(plan, apply):
    class Own(mv.Method):
        def plan(self, query):
            return plan

        def apply(self, query, plan):
            return apply(query)

    x = cloud(1000, 1)
    return mv.Approximation(attraction, Own(), check=False)(x, mv.Law(x))


def test_a_field_without_a_row_for_each_point_is_refused():
    with pytest.raises(ValueError, match=r"Own.apply must return a shape that starts with \(1000,"):
        field_by(1, lambda query: query.x[:1])


def test_a_plan_that_no_checkpoint_could_store_is_refused():
    with pytest.raises(TypeError, match="A plan must be a number"):
        field_by({"edges": torch.ones(2)}, lambda query: query.x)
