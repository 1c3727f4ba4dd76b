"""What the models on a graph of similar patches share."""

from typing import ClassVar

import jax.numpy as jnp

from nlrd_jax._numerics import graphs, spectral
from nlrd_jax._numerics.interpolation import blended
from nlrd_jax.core.model import Model, Parameter, Traits, check_count, parameter
from nlrd_jax.core.state import Problem, State


class Nonlocal(Model):
    """A model whose memory is a graph, built once from a Tikhonov estimate. Planes only.

    Attributes:
        h: The patch distance, in gray levels, at which a link's weight falls to 1/e.
        guide: The estimate's weight on the gradient, at a noise level of 3.
        patch: The side of the compared patches.
        search: The side of the window in which matches are sought.
        links: How many pixels each one links to, its four neighbours included.
    """

    h: Parameter = parameter(25.0)
    guide: Parameter = parameter(0.03)
    patch: int = 5
    search: int = 21
    links: int = 10

    dimensions: ClassVar[tuple[int, ...]] = (2,)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_differential=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("links", self.links, 4)
        if self.patch % 2 == 0 or self.search % 2 == 0 or self.search**2 <= self.links:
            raise ValueError(
                "patch and search must be odd, and the search window must hold more than `links` pixels"
            )

    def start(self, problem: Problem) -> State:
        factor, shape = (problem.noise / 3) ** 2, problem.f.shape
        estimate = blended(lambda guide: spectral.ifft(problem.wiener(guide * factor), shape), self.guide)  # type: ignore[arg-type]
        graph = graphs.similarity_graph(estimate, self.h, self.patch, self.search, self.links)
        # Dividing each link by the greater degree of its ends keeps the Laplacian's spectrum within [0, 2].
        degree = graph.weights.sum(0).at[graph.targets].add(graph.weights)
        graph = graph._replace(weights=graph.weights / (jnp.maximum(degree[None], degree[graph.targets]) + 1))
        return super().start(problem).with_u(estimate)._replace(memory=graph)
